"""A tagging run in words: its answers, the verdict on its fit, and its methods."""

import pandas as pd

from tfp_salmonid.errors import counted
from tfp_salmonid.models.tagging.findings import weather_answers
from tfp_salmonid.models.tagging.findings.cells import FEW_FISH
from tfp_salmonid.models.tagging.findings.weather_answers import STAGES
from tfp_salmonid.models.tagging.records.histories import LEFT
from tfp_salmonid.report import drivers, trust
from tfp_salmonid.report.lookup import draws, rows
from tfp_salmonid.report.text import Answer, Check, Estimate, ReportText, Table, extremes, in_words, texts
from tfp_salmonid.results.run import Results

_RESPONSES = {"capture": "capture probability", "spread": "the spread of growth"}
_STATISTICS = {
    "recaptures": (
        "Numbers recaptured",
        "Give survival or capture more freedom, such as (1 | occasion), and check proportion_sampled in the surveys.",
    ),
    "mean_length": ("Lengths at recapture", "Let growth depend on length, season and stage, or add (1 | occasion)."),
    "site_share": ("Shares by site", "Let movement, survival or capture differ by site, and check options.barriers."),
}


def report_text(run: Results) -> ReportText:
    seasonal = {name: _over_sites(run, name) for name in ("survival", "growth") if len(rows(run, name))}
    capture = rows(run, "capture_probability")[["occasion", "site", "stage"]]
    capture = draws(run, "capture_probability", capture.rename(columns={"occasion": "recapture_occasion"}))
    caught = Estimate.of(capture.mean(axis=1)).percent()
    answers = [
        *_annual(run),
        *(_seasonal(name, table) for name, table in seasonal.items()),
        *_movement(run),
        Answer("Capture", f"Fishing a whole site catches an average fish {caught} of the time, on average."),
        *drivers.answers(run, _RESPONSES, remarks=weather_answers.by_cell(run)),
        *weather_answers.interaction(run),
        *weather_answers.sensitivity(run),
    ]
    return ReportText(
        "Survival, growth and movement of tagged fish" if "growth" in seasonal else "Survival of tagged fish",
        answers,
        [*_by_season(seasonal), *drivers.tables(run, _RESPONSES)],
        _checks(run.tables["fitted_recaptures"]),
        "Survival is apparent: a fish that loses its tag, or leaves the study area unrecorded, counts as dead. Tagging "
        "is taken to change neither a fish's survival nor its chance of capture.",
        _method(run),
        "Letcher, B. H., Schueller, P., Bassar, R. D., Nislow, K. H., Coombs, J. A., Sakrejda, K., Morrissey, M., "
        "Sigourney, D. B., Whiteley, A. R., O'Donnell, M. J. and Dubreuil, T. L. (2015). Robust estimates of "
        "environmental effects on population vital rates: an integrated capture-recapture model of seasonal brook "
        "trout growth, survival and movement in a stream network. Journal of Animal Ecology.",
    )


def _over_sites(run: Results, quantity: str) -> pd.DataFrame:
    """By stage and season, the mean over the sites that have data."""
    groups = rows(run, quantity)[["season", "site", "stage"]].groupby(["stage", "season"], sort=False)
    means = [(*keys, *Estimate.of(draws(run, quantity, cells).mean(axis=1))) for keys, cells in groups]
    return pd.DataFrame(means, columns=["stage", "season", *Estimate._fields]).sort_values("stage", kind="stable")


def _by_stage(table: pd.DataFrame, places: pd.Series, unit: str) -> str:
    subjects = {stage: f"For {fish} it" for stage, fish in STAGES.items()} | {"all": "It"}
    factor = 100 if unit == "%" else 1
    return " ".join(
        f"{subjects[str(stage)]} {extremes(part, places, unit, factor)}." for stage, part in table.groupby("stage")
    )


def _annual(run: Results) -> list[Answer]:
    annual = rows(run, "annual_survival")
    if annual.empty:
        return []
    few = annual["remark"].astype(str).str.contains(f"under {FEW_FISH} fish")
    text = _by_stage(annual, "at " + annual["site"].astype(str) + few.map({True: " (few fish)", False: ""}), "%")
    return [Answer("Survival over a year", f"{text} This is apparent survival, in average weather.")]


def _seasonal(name: str, table: pd.DataFrame) -> Answer:
    text = _by_stage(table, "in season " + table["season"], "%" if name == "survival" else "mm")
    return Answer(f"{name.capitalize()} from one occasion to the next", text)


def _movement(run: Results) -> list[Answer]:
    moves = rows(run, "movement")
    if moves.empty or (moves := moves[moves["site"] != moves["to"]]).empty:
        return []
    most = moves.loc[moves["mean"].idxmax()]
    text = (
        f"The likeliest move is from {most['site']} to {most['to']} in season {most['season']}, made by "
        f"{Estimate.in_row(most).percent()} of the fish that survive."
    )
    remark = most["remark"] if isinstance(most["remark"], str) else ""
    return [Answer("Movement", text + (f" Note: {remark}." if remark else ""))]


def _by_season(seasonal: dict[str, pd.DataFrame]) -> list[Table]:
    if len(seasonal.get("survival", ())) < 2:
        return []
    columns = {}
    for name, table in seasonal.items():
        heading, factor = ("survival (%)", 100) if name == "survival" else ("growth (mm)", 1)
        columns[heading] = texts(table.set_index(["stage", "season"]), "", factor)
    cells = pd.concat(columns, axis="columns", sort=False).fillna("").reset_index().replace({"stage": STAGES})
    note = (
        "From an occasion in that season to the next occasion, for an average fish in average weather; means "
        "over the sites with data. estimates.csv has each site."
    )
    return [Table("Each season", cells, note)]


def _checks(fitted: pd.DataFrame) -> list[Check]:
    checks = []
    for statistic, visits in fitted.groupby("statistic", sort=False):
        name, remedy = _STATISTICS[str(statistic)]
        outside = ~visits["observed"].between(visits["lower"], visits["upper"])
        checks += trust.coverage(name, outside, "visits", remedy, visits["site"])
    return checks


def _method(run: Results) -> str:
    sizes, rates = run.data["posterior"].sizes, run.info["formulas"]
    parts = {
        "survival": "Survival had a logit link, and was raised to the power of each interval's relative duration.",
        "growth": "Increments in length were normal, with means in proportion to that duration.",
        "movement": "Movement between sites was multinomial logit.",
        "capture": "Capture had a logit link, and was multiplied by the proportion of the site that was fished.",
    }
    hidden = ["deaths", *(["sites"] if "movement" in rates else []), *(["lengths"] if "growth" in rates else [])]
    text = (
        f"We analysed the capture histories of marked fish ({run.info['summary'][0].removeprefix('Fish: ')}) over "
        f"{sizes['interval'] + 1} occasions at {counted(sizes['site'], 'site')} with the integrated capture-recapture "
        f"model of Letcher et al. (2015). {' '.join(words for rate, words in parts.items() if rate in rates)} "
        f"Unobserved {in_words(hidden)} were integrated out."
    )
    if run.info["options"].get("emigrants_alive") and any(LEFT in note for note in run.info["notes"]):
        text += " A fish that was recorded leaving was taken as alive on every occasion before it left."
    if "sensitivity" in run.data["posterior"]:
        text += (
            " Daily series were averaged over each interval, and standardised within season and site. Annual survival "
            "and its sensitivity to them came from a projection through the seasons."
        )
    return text
