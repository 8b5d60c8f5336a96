"""A removal run in words: its answers, the verdict on its fit, and its methods."""

from collections import Counter

import pandas as pd

from tfp_salmonid.errors import counted, listing
from tfp_salmonid.report import drivers, trust
from tfp_salmonid.report.lookup import draws, labelled, rows
from tfp_salmonid.report.text import Answer, Check, Estimate, ReportText, Table, extremes, in_words, number, texts
from tfp_salmonid.results.run import Results

_RESPONSES = {"capture": "capture probability", "condition": "weight at 100 mm"}
_MOST_ROWS = 200
_SURVEY = ["site", "date"]
_DEPLETION, _EQUAL_EFFORT = "No fish may enter or leave during a survey", ", and every pass needs the same effort"
_MARKS = (
    " Marked fish must keep their marks, mix with the others, and be as easy to catch. If they die, leave or hide, "
    "abundance comes out too high."
)


def report_text(run: Results) -> ReportText:
    passes = run.tables["fitted_passes"]
    capture = Estimate.of(draws(run, "capture_probability").mean(axis=1))
    several = len(rows(run, "abundance")) > 1
    marks = run.tables.get("fitted_recaptures")
    first, kind, assumptions = "first pass", "depletion", _DEPLETION + ("" if _has_effort(run) else _EQUAL_EFFORT)
    if marks is not None and len(marks[_SURVEY].drop_duplicates()) < len(rows(run, "abundance")):
        first, kind = "first pass or marking run", "depletion and mark-recapture"
    elif marks is not None:
        first, kind, assumptions = "marking run", "mark-recapture", _DEPLETION
    answers = [
        *(_several_surveys(run) if several else _one_survey(run)),
        *_strata(run),
        Answer("Capture", f"The {first} caught {capture.percent()} of the fish{' on average' if several else ''}."),
        *([] if marks is None else [_recaptures(marks)]),
        *drivers.answers(run, _RESPONSES),
    ]
    return ReportText(
        f"Abundance{' and biomass' if len(rows(run, 'biomass')) else ''} from {kind} surveys",
        answers,
        [*drivers.tables(run, _RESPONSES), *([_by_site(run)] if several else []), *_classical(run), *_chapman(run)],
        _checks(run, passes),
        f"{assumptions}. If some fish are much harder to catch than others of their size, abundance comes out too low."
        + ("" if marks is None else _MARKS),
        _method(run, passes),
        "Ruiz, P. and Laplanche, C. (2010). A hierarchical model to estimate the abundance and biomass of salmonids "
        "by using removal sampling and biometric data from multiple locations. Canadian Journal of Fisheries and "
        "Aquatic Sciences 67, 2032-2044. doi:10.1139/F10-123",
    )


def _has_effort(run: Results) -> bool:
    return "constant_data" in run.data and "effort" in run.data["constant_data"]


def _recaptures(marks: pd.DataFrame) -> Answer:
    marked, again = marks["marked"].sum(), marks["recaptured"].sum()
    share = f" ({again / marked:.0%})" if marked else ""
    return Answer("Recaptures", f"Of {marked:,} fish released with a mark, {again:,} were caught again{share}.")


def _with_unit(row: pd.Series) -> str:
    return Estimate.in_row(row).text(row["unit"])


def _remarks(found: pd.DataFrame, about: str = "") -> str:
    """What the estimates borrow, from the remarks of estimates.csv. The cautions give the reasons."""
    clauses = (part.split(": ")[-1] for remark in found["remark"].dropna() for part in remark.split("; "))
    counts = Counter(clause for clause in clauses if about in clause and ("borrowed" in clause or "prior" in clause))
    parts = [
        (f"in {count:,} of the surveys, " if len(found) > 1 else "")
        + ("this " if clause.startswith("rests") else "")
        + clause
        for clause, count in counts.most_common()
    ]
    return f" Note that {'; '.join(parts)}." if parts else ""


def _one_survey(run: Results) -> list[Answer]:
    abundance, density, biomass = (rows(run, name) for name in ("abundance", "density", "biomass"))
    row, caught = abundance.iloc[0], run.tables["fitted_passes"]["catch"].sum()
    text = f"On {row['date']}, {row['site']} held {_with_unit(row)}, of which {caught:,} were caught"
    text += " in the marking run." if "fitted_recaptures" in run.tables else "."
    text += f" That is {_with_unit(density.iloc[0])}." if density["unit"].iloc[0] == "fish/m2" else ""
    answers = [Answer("Numbers", text + _remarks(abundance))]
    return answers + [Answer("Biomass", f"{_with_unit(row)}.{_remarks(biomass)}") for _, row in biomass.iterrows()]


def _several_surveys(run: Results) -> list[Answer]:
    answers = []
    for name in ("density", "biomass"):
        if len(found := rows(run, name)):
            last = rows(run, f"stream_{name}").iloc[-1]
            count, places = (found["year"] == last["year"]).sum(), "at " + found["site"] + " on " + found["date"]
            pooled = f"in the area that its {count} surveys fished" if count > 1 else "in that year's one survey"
            text = (
                f"In {last['year']} it was {_with_unit(last)} {pooled}. In the {len(found):,} surveys of the study it "
                f"{extremes(found, places, last['unit'])}."
            )
            answers.append(Answer(name.capitalize(), text + _remarks(found, "weight" if name == "biomass" else "")))
    return answers


def _strata(run: Results) -> list[Answer]:
    if len(shares := rows(run, "typical_component_share")):
        centres = texts(rows(run, "typical_component_centre"), "mm")
        parts = [f"{share} around {centre}" for share, centre in zip(texts(shares, "%", 100), centres, strict=True)]
        return [Answer("Sizes", f"In a typical survey the fish fall into {len(parts)} size groups: {in_words(parts)}.")]
    if len(groups := rows(run, "stream_group_density")):
        last = groups[groups["year"] == groups["year"].max()].sort_values("mean", ascending=False)
        parts = [f"{row['group']}, {_with_unit(row)}" for _, row in last.iterrows()]
        more = f"; and {len(parts) - 6} more in estimates.csv" if len(parts) > 6 else ""
        return [Answer("Groups", f"In {last['year'].iloc[0]}: {'; '.join(parts[:6])}{more}.")]
    return []


def _by_site(run: Results) -> Table:
    effort = run.tables["fitted_passes"].groupby(_SURVEY).agg(passes=("pass", "size"), caught=("catch", "sum"))
    latest = effort.reset_index().drop_duplicates("site", keep="last").reset_index(drop=True)
    cells = latest.astype(str)
    if "fitted_recaptures" in run.tables:
        marked = pd.MultiIndex.from_frame(run.tables["fitted_recaptures"][_SURVEY])
        cells.loc[pd.MultiIndex.from_frame(latest[_SURVEY]).isin(marked), "passes"] = "marking run"
    cells["fish present"] = texts(latest[_SURVEY].merge(rows(run, "abundance")), "fish").str.replace(" fish", "")
    for name in ("density", "biomass"):
        if len(found := rows(run, name)) and found["unit"].iloc[0] != "fish per site":
            cells[f"{name} ({found['unit'].iloc[0]})"] = texts(latest[_SURVEY].merge(found))
    title = "Each site's latest survey" if len(latest) < len(effort) else "Each survey"
    return Table(title, cells, "estimates.csv has every survey, with remarks on what each borrows from the others.")


def _beside(run: Results, counts: list[str], estimates: dict[str, str]) -> pd.DataFrame:
    """The model's abundance beside the classical `estimates`, wherever the first of them has a value."""
    table, first = run.tables.get("classical", pd.DataFrame()), next(iter(estimates))
    if first not in table:
        return pd.DataFrame()
    table = labelled(table).dropna(subset=first).astype(dict.fromkeys(counts, int))
    ours = rows(run, "group_abundance" if "group" in table else "abundance")
    keys = [*_SURVEY, *table.filter(["group"])]
    both = table.merge(ours[[*keys, "mean", "lower", "upper"]], on=keys).tail(_MOST_ROWS)
    cells = both[[*keys, *counts]].astype(str).assign(**{"this model": texts(both, "fish").str.replace(" fish", "")})
    for name, heading in estimates.items():
        cells[heading] = [number(value, 0) for value in both[name].astype(float)]
    return cells


def _chapman(run: Results) -> list[Table]:
    cells = _beside(run, ["marked", "examined", "recaptured"], {"chapman": "Chapman", "chapman_se": "its s.e."})
    note = (
        "Chapman's estimate gives all of a survey's fish one chance of capture. The model allows for size, so it is "
        "higher where small fish were seldom marked or seldom caught again. tables/classical.csv has every survey."
    )
    return [Table("Beside Chapman's estimates", cells, note)] if len(cells) else []


def _classical(run: Results) -> list[Table]:
    cells = _beside(run, ["passes", "caught"], {"carle_strub": "Carle-Strub", "zippin": "Zippin"})
    note = (
        "The classical estimates use one survey's passes alone, with one chance of capture for all its fish. The model "
        "also learns from other surveys, and from size, so it differs most where catches are small or hardly fall. "
        "tables/classical.csv has every survey."
    )
    note += " They take the passes' effort as equal, and the model does not." if _has_effort(run) else ""
    return [Table("Beside the classical estimates", cells, note)] if len(cells) else []


def _checks(run: Results, passes: pd.DataFrame) -> list[Check]:
    repeated = passes[passes.duplicated(_SURVEY, keep=False)]
    checks = trust.coverage(
        "Depletion",
        ~repeated["catch"].between(repeated["lower"], repeated["upper"]),
        "catches by pass",
        "Check the pass numbers, nets and effort.",
        repeated["site"],
    )
    if "fitted_recaptures" in run.tables:
        marks = run.tables["fitted_recaptures"].query("marked > 0")
        checks += trust.coverage(
            "Recaptures",
            trust.in_tails(marks["p_value_randomised"]),
            "counts of recaptures by survey and class",
            "Check that fish of every size were marked, or say which were not in a column `marked`.",
            marks["site"],
        )
    if "by_length" not in run.tables:
        return checks
    remedy = (
        "Look at the length histograms, and set options.components or options.bounds_mm to follow their modes. Totals "
        "depend on this much less than the size groups do; if totals are all you need, set options.components = 0."
    )
    return checks + trust.catches_by_class(run.tables["fitted_catch"], remedy)


def _method(run: Results, passes: pd.DataFrame) -> str:
    options, years = run.info["options"], sorted({passes["year"].min(), passes["year"].max()})
    table = run.tables.get("classical", pd.DataFrame())
    captures, has_marks = int(passes["catch"].sum() + table.filter(["examined"]).sum().sum()), "examined" in table
    text = (
        f"We analysed {counted(captures, 'capture')} from "
        f"{counted(len(rows(run, 'abundance')), 'survey' if has_marks else 'removal survey')} at "
        f"{counted(passes['site'].nunique(), 'site')} ({'-'.join(map(str, years))}) with a hierarchical depletion "
        "model after Ruiz and Laplanche (2010). Numbers of fish were Poisson, with a log link for density, and each "
        "pass removed a binomial share, with a logit link for capture."
    )
    if has_marks:
        text += (
            f" In {counted(len(table.dropna(subset='examined')[_SURVEY].drop_duplicates()), 'survey')}, fish were "
            "marked and released, and a recapture run with its own capture probability took a binomial share of "
            "marked and unmarked fish alike."
        )
    if _has_effort(run):
        power = options["effort_exponent"]
        text += (
            " A pass with e times the first one's effort caught a fish with probability 1 - (1 - p)^(e^g), where g was "
            f"{'estimated' if power is None else format(power, 'g')}."
        )
    if "by_length" in run.tables:
        kernel = (
            options["kernel"].capitalize() if options["kernel"] in ("gaussian", "epanechnikov") else options["kernel"]
        )
        count = run.data["posterior"].sizes["component"]
        text += (
            f" Lengths, in classes of {options['class_width_mm']:g} mm, were a mixture of "
            f"{counted(count, f'{kernel} component')}."
            + (" The logit of capture was linear in length." if options["capture_by_length"] else "")
            + " Biomass followed from a power law of weight on length, with lognormal error."
        )
    elif len(groups := rows(run, "group_abundance")):
        text += f" Density and capture were estimated for each group ({listing(groups['group'].unique(), 12)})."
    if "capture_decline" in run.data["posterior"]:
        text += " Capture probability was allowed to fall from pass to pass."
    return text
