"""A cohort run in words: its answers, the verdict on its fit, and its methods."""

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.findings.pooling import label, pooled_draws, pooled_from, pooled_rows, youngest
from tfp_salmonid.age_structure.life_span import NO_AGE_2
from tfp_salmonid.errors import counted
from tfp_salmonid.report import drivers, trust
from tfp_salmonid.report.lookup import draws, estimate, rows
from tfp_salmonid.report.text import Answer, Check, Estimate, ReportText, Table, in_words, texts
from tfp_salmonid.results.run import Results

_RESPONSES = {"growth": "the growth rate", "spread": "the spread of lengths", "capture": "capture probability"}
# Below this adult survival, most of the last mode is of age 2, and lengths alone take too much of it for older fish.
_SHORT_LIVED = 0.35
_LAWS = {"power": "a power law in weight", "von_bertalanffy": "von Bertalanffy's law", "gompertz": "Gompertz's law"}


def report_text(run: Results) -> ReportText:
    surveys = rows(run, "total_abundance")[["site", "year"]].reset_index(drop=True)
    capture = estimate(run, "typical_capture")
    answers = [
        _numbers(run, surveys),
        *_ages(run),
        _recruitment(run, surveys),
        _survival(run),
        _growth(run, surveys),
        Answer("Capture", f"One pass typically catches {capture.percent()} of the fish of 100 mm."),
        *drivers.answers(run, _RESPONSES),
    ]
    remedy = (
        "Look at the length histograms. If the modes are in the wrong places, change options.ages or "
        "options.emergence_day, or give some known ages. If they are right but the catches are ragged, set "
        'options.counts = "negative_binomial".'
    )
    return ReportText(
        "Recruitment, growth and survival from length frequencies",
        answers,
        [*drivers.tables(run, _RESPONSES), _by_site(run, surveys)],
        trust.catches_by_class(run.tables["fitted_catch"], remedy) + _gaps(run, surveys),
        "Ages are read from the modes of the lengths, so check in the histograms that the first mode is "
        f"{label(run, youngest(run))}; older ages overlap and are less certain. No fish may enter or leave "
        "during a survey.",
        _method(run, surveys),
        "Laplanche, C., Leunda, P. M., Boithias, L., Ardaíz, J. and Juanes, F. (2019). Advantages and insights from a "
        "hierarchical Bayesian growth and dynamics model based on salmonid electrofishing removal data. Ecological "
        "Modelling 392, 8-21. doi:10.1016/j.ecolmodel.2018.10.018",
    )


def _gaps(run: Results, surveys: pd.DataFrame) -> list[Check]:
    """Answers that the surveys cannot give, however well the model fits."""
    gaps = []
    if run.data["constant_data"]["passes"].max() < 2 and not {"recapture_run", "recaptured"} & set(
        run.data["observed_data"]
    ):
        finding = "Every survey has one pass, so capture probability and all numbers of fish rest on the priors."
        gaps.append(Check("Capture", False, finding, "Fish some sites twice or more, or set priors.typical_capture."))
    if not (surveys.groupby("site")["year"].diff() == 1).any():
        finding = "No site was surveyed two years running, so survival rests largely on its prior."
        gaps.append(Check("Survival", False, finding, "Do not quote survival until there are consecutive surveys."))
    return gaps


def _site_means(values: np.ndarray, surveys: pd.DataFrame) -> np.ndarray:
    """[draw, survey]: the mean of `values` over the surveys of that survey's site."""
    return pd.DataFrame(values.T).groupby(surveys["site"]).transform("mean").to_numpy().T


def _numbers(run: Results, surveys: pd.DataFrame) -> Answer:
    density, last = draws(run, "total_density", surveys), surveys["year"].max()
    latest = (surveys["year"] == last).to_numpy()
    now, unit = density[:, latest].mean(axis=1), rows(run, "total_density")["unit"].iloc[0]
    place = (
        f"averaged over the {latest.sum()} sites surveyed"
        if latest.sum() > 1
        else f"at {surveys['site'][latest].item()}"
    )
    ages = "age 1 and older" if youngest(run) else "all ages"
    text = f"In {last} there were {Estimate.of(now).text(unit)} of {ages}, {place}."
    if surveys["site"][latest].isin(surveys["site"][~latest]).any():
        usual = _site_means(density, surveys)[:, latest].mean(axis=1)
        text += f" That is {Estimate.of(now / usual).percent()} of the mean there over all surveyed years."
    return Answer("Numbers", text)


def _recruitment(run: Results, surveys: pd.DataFrame) -> Answer:
    if youngest(run):
        return Answer(
            "Recruitment", "The surveys came before the fry could be caught, so numbers are of age 1 and older."
        )
    surveys = surveys.merge(rows(run, "density").query("age == 0")[["site", "year"]])
    typical = rows(run, "typical_recruitment").iloc[0]
    usual = Estimate.in_row(typical).text(typical["unit"])
    text = f"Young of the year number {usual} at a typical site in a typical year."
    # A site with one survey has no usual level to compare with.
    surveys = surveys[surveys["site"].duplicated(keep=False)].reset_index(drop=True)
    if surveys["year"].nunique() > 2:
        logs = np.log(draws(run, "density", surveys)[..., 0])
        strength = np.exp(pd.DataFrame((logs - _site_means(logs, surveys)).T).groupby(surveys["year"]).mean())
        best, worst = (
            f"{year}, at {Estimate.of(strength.loc[year].to_numpy()).text('times')}"
            for year in strength.mean(axis="columns").agg(["idxmax", "idxmin"])
        )
        text += f" The strongest year class was {best} a site's usual level, and the weakest {worst}."
    return Answer("Recruitment", text)


def _ages(run: Results) -> list[Answer]:
    if "age_resolution" not in run.tables:
        return []
    first, advice = pooled_from(run), run.tables["age_resolution"].iloc[0]
    count = first - (least := youngest(run))
    known = "No age is" if not count else f"Age {least} is" if count == 1 else f"Ages {least} to {first - 1} are"
    text = f"{known} resolved."
    if first < run.info["options"]["ages"]:
        text += (
            f" These data cannot tell older ages apart, so this report pools them as {label(run, first)}, and their "
            "rows in estimates.csv are marked unresolved."
        )
        text += (
            f" Reading the ages of about {advice['fish_to_age']:,.0f} fish of {advice['from_length_mm']:g} mm or more, "
            "taken at random over the years, should settle them."
            if advice["fish_to_age"] > 0
            else " Too few such fish were caught for scale readings to settle them."
        )
    return [Answer("Ages", text)]


def _survival(run: Results) -> Answer:
    typical, options, first = rows(run, "typical_survival"), run.info["options"], pooled_from(run)
    oldest = int(typical["age"].max()) if options["plus_group"] else None
    typical = typical[(typical["age"] < first) | (first >= options["ages"])]
    parts = [
        f"{text} from age {age}{' and older' if age == oldest else ''}"
        for age, text in zip(typical["age"].tolist(), texts(typical, "%", 100), strict=True)
    ]
    sentences = [f"From one year's survey to the next, typical survival is {in_words(parts)}."] if parts else []
    if any(warning.startswith(NO_AGE_2) for warning in run.info["warnings"]):
        sentences.append("That counts all fish of 1 and older as survivors, since lengths cannot tell them apart.")
    elif smolt_age := options["smolt_age"]:
        sentences.append(f"Most fish leave as smolts at age {smolt_age}, so older ones are absent, and not dead.")
    elif len(adults := rows(run, "adult_apparent_survival")):
        share = Estimate.in_row(adults.iloc[0]).percent()
        doubt = ", though that is in doubt while age 1 is unresolved" if first < 2 else ""
        sentences.append(f"Over the whole study, {share} of the fish of 2 and older were there a year later{doubt}.")
        if first <= 2 and adults["mean"].iloc[0] < _SHORT_LIVED:
            sentences.append(
                "Where so few live on, lengths alone tend to put that too high; some aged fish would help."
            )
    sentences.append("It is apparent survival: fish that leave count as deaths, and fish that arrive as survivors.")
    return Answer("Survival", " ".join(sentences))


def _growth(run: Results, surveys: pd.DataFrame) -> Answer:
    # Where a site has no fish, its lengths are only those of the others.
    fished = run.tables["fitted_catch"].query("catch > 0")["site"].unique()
    lengths = pooled_draws(run, "mean_length", surveys[surveys["site"].isin(fished)]).mean(axis=1)
    ages = range(int(bool(run.info["options"]["fry_missed"])), min(lengths.shape[1], run.info["options"]["ages"]))
    parts = [f"{Estimate.of(lengths[:, age]).text('mm')} at {label(run, age)}" for age in ages]
    return Answer("Growth", f"Over all surveys, mean length is {in_words(parts)}.")


def _cells(surveys: pd.DataFrame, found: pd.DataFrame, unit: str) -> list[str]:
    both = surveys.merge(found, how="left")
    return texts(both.dropna(subset="mean"), unit).str.replace(" fish", "").reindex(both.index, fill_value="").tolist()


def _by_site(run: Results, surveys: pd.DataFrame) -> Table:
    latest, unit = surveys.drop_duplicates("site", keep="last"), rows(run, "density")["unit"].iloc[0]

    def column(quantity: str, age: int | None = None) -> list[str]:
        found = rows(run, quantity) if age is None else pooled_rows(run, quantity).query("age == @age")
        return _cells(latest, found, "fish" if age is None else "")

    least, first, oldest = youngest(run), pooled_from(run), int(rows(run, "density")["age"].max())
    cells = {"fish present": column("total_abundance")}
    cells |= {f"{label(run, age)} ({unit})": column("density", age) for age in range(least, min(first, oldest, 2) + 1)}
    cells |= {
        f"length at {label(run, age)} (mm)": column("mean_length", age) for age in range(least, min(first, least + 2))
    }
    return Table(
        "Each site's latest survey", latest.astype(str).assign(**cells), "estimates.csv has every year and age."
    )


def _method(run: Results, surveys: pd.DataFrame) -> str:
    options, seen = run.info["options"], run.data["observed_data"]
    limits = in_words([f"{options[f'temperature_{key}']:g}" for key in ("min", "opt", "max")])
    limits = "estimated" if options["estimate_temperatures"] else f"fixed at {limits} °C"
    clock = f"at a rate that depended on daily temperature, with the minimum, optimum and maximum for growth {limits}"
    if "age_resolution" in run.tables and "growth_variance" not in run.tables:
        clock = "in calendar time"
    extras = {
        f"a plus group for ages {options['ages']} and older": options["plus_group"],
        "a survival of that group's own, and a prior correlation between survival at neighbouring ages": (
            options["plus_group_ages"] > 1 and options["plus_group"]
        ),
        "a further slowing of growth from age 2": options["growth_by_age"],
        "a spread of lengths that changed with age": options["varying_spread"],
        "a fall in capture from pass to pass": "capture_decline" in run.data["posterior"],
        "an error in the share of the population that each survey met": "reach_share" in run.info["formulas"],
        "a share of the fry that early surveys could catch": options["fry_missed"],
        "skew in the lengths of a cohort": options["skew"],
        "a small share of outlying lengths": options["outliers"],
        "the known ages of some fish, given their length": "known_ages" in seen,
        f"a chance of {options['ageing_error']} that such an age was a year out": options["ageing_error"],
    }
    added = in_words([words for words, is_on in extras.items() if is_on])
    return (
        f"We analysed {counted(seen['catch'].sum().item() + seen['unmeasured'].sum().item(), 'capture')} from "
        f"{counted(len(seen['catch']), 'removal survey')} at {counted(surveys['site'].nunique(), 'site')} "
        f"({surveys['year'].min()}-{surveys['year'].max()}) with the hierarchical growth and population model of "
        f"Laplanche et al. (2019). Lengths, in classes of {options['class_width_mm']:g} mm, were a mixture of ages 0 "
        f"to {options['ages'] - 1}. Each cohort emerged at {options['emergence_length_mm']:g} mm around day "
        f"{options['emergence_day']} of the year, and grew by {_LAWS[options['growth_law']]} {clock}. Its density "
        "followed from recruitment and yearly apparent survival. The number of fish in a class was "
        f"{'Poisson' if options['counts'] == 'poisson' else 'negative binomial'}, and each pass removed a binomial "
        "share whose logit was linear in length. Growth, recruitment, survival and the spread of lengths had log links."
    ) + (f" We added {added}." if added else "")
