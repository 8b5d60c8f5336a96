"""A length-at-age run in words: its answers, the verdict on its fit, and its methods."""

import pandas as pd

from tfp_salmonid.errors import counted
from tfp_salmonid.report import drivers, trust
from tfp_salmonid.report.lookup import draws, estimate, rows
from tfp_salmonid.report.text import Answer, Estimate, ReportText, Table, extremes, in_words, texts
from tfp_salmonid.results.run import Results


def report_text(run: Results) -> ReportText:
    fitted, typical = run.tables["fitted_lengths"], rows(run, "typical_length")
    lengths = [f"{text} at age {age}" for age, text in zip(typical["age"], texts(typical, "mm"), strict=True)]
    answers = [
        Answer("Length at age", f"A typical fish measures {in_words(lengths)}."),
        *_years(run, fitted),
        _curve(run),
        *drivers.answers(run, {}),
    ]
    remedy = (
        "Look at the fit against data. Try the other options.increment, and keep a (1 | site:year) effect in each "
        "stage's formula."
    )
    outside = trust.in_tails(fitted["p_replicate_longer"])
    return ReportText(
        "What drives growth at each life stage",
        answers,
        [*drivers.tables(run, {}), _by_age(run, fitted)],
        trust.coverage("Fit to the lengths", outside, "mean lengths by survey and age", remedy, fitted["site"]),
        "Ages are taken as correct, and the aged fish as a fair sample of their age. If small fish die, leave or "
        "escape capture more often than large ones, that will pass for growth.",
        _method(run, fitted),
        "Marsh, J. E., Cove, R. J., Britton, J. R., Wellard, R. G., Bašić, T. and Gregory, S. D. (2022). "
        "Density-dependence and environmental variability have stage-specific influences on European grayling growth. "
        "Oecologia. doi:10.1007/s00442-022-05163-2",
    )


def _years(run: Results, fitted: pd.DataFrame) -> list[Answer]:
    youngest = fitted[fitted["age"] == fitted["age"].min()]
    yearly = rows(run, "yearly_length").merge(youngest[["year", "age"]].drop_duplicates())
    if len(yearly) < 2:
        return []
    span = extremes(yearly, "in " + yearly["year"].astype(str), "mm")
    return [Answer("Good and bad years", f"Over all sites, mean length at age {yearly['age'][0]} {span}.")]


def _curve(run: Results) -> Answer:
    l_inf, k = (estimate(run, name) for name in ("l_inf", "k"))
    text = f"Length tends toward {l_inf.text('mm')}, with k = {k.text('per year')}."
    if run.info["options"]["increment"] == "marsh":
        text += ' This k cannot be compared with other studies, unlike that of increment = "von_bertalanffy".'
    return Answer("Growth curve", text)


def _by_age(run: Results, fitted: pd.DataFrame) -> Table:
    lengths, fish = draws(run, "typical_length"), fitted.groupby("age")["fish"].sum()
    cells = [
        {
            "age": str(age),
            "fish measured": f"{fish.get(age, 0):,}",
            "typical length (mm)": Estimate.of(lengths[:, age]).text(),
            "growth since the age before (mm)": Estimate.of(lengths[:, age] - lengths[:, age - 1]).text()
            if age
            else "",
        }
        for age in range(lengths.shape[1])
    ]
    return Table("Length and growth by age", pd.DataFrame(cells), "estimates.csv has every site and year.")


def _method(run: Results, fitted: pd.DataFrame) -> str:
    options, ages = run.info["options"], len(rows(run, "typical_length"))
    stages = [f"{name} from age {first}" for name, first in options["stages"].items() if first < ages]
    share = "1 - exp(-k (age + 1 - t0))" if options["increment"] == "marsh" else "that of the von Bertalanffy curve"
    text = (
        f"We analysed {counted(fitted['fish'].sum(), 'length')} of fish aged 0 to {ages - 1}, from "
        f"{counted(fitted['site'].nunique(), 'site')} ({fitted['year'].min()}-{fitted['year'].max()}), with the "
        "stage-specific growth model of Marsh et al. (2022). Each year a cohort's mean length closed a share of its "
        f"gap to the asymptote l_inf. That share was {share}, times the exponential of a linear predictor for the "
        f"life stage ({in_words(stages)}). Lengths were normal around the mean, with "
        f"{'an sd for each age' if options['sd_by_age'] else 'one sd for all ages'}."
    )
    text += " The curve stood in for the predictors' intercepts."
    if "season_pace" in run.data["posterior"]:
        text += " Growth between the usual day of survey and each survey's own day was estimated and allowed for."
    if options["drop_recaptures"]:
        text += " Recaptures were left out."
    if "competitors" in run.tables:
        text += (
            " The log densities of competitors came from a depletion model of their catches, and entered with their "
            "uncertainty."
        )
    return text
