"""A biphasic run in words: its answers, the verdict on its fit, and its methods."""

import numpy as np
import pandas as pd

from tfp_salmonid.errors import counted
from tfp_salmonid.models.biphasic.correlations import TRAITS
from tfp_salmonid.models.biphasic.likelihood.curve import grown
from tfp_salmonid.report import drivers, trust
from tfp_salmonid.report.lookup import draws, rows
from tfp_salmonid.report.text import Answer, Check, Estimate, ReportText, Table, in_words, texts
from tfp_salmonid.results.run import Results

_RESPONSES = {"river": "river growth", "lake": "the lake's growth rate k"}
_SOURCES = {"year": "the trend", "trend(year)": "the trend", "s(year)": "slow, unexplained change"}
# Lake increments are compared for a fish of this length, as in the paper, unless most fish are shorter.
_LAKE_LENGTH_MM = 400.0
_SD, _SHARE = ("sd", "sd_lower", "sd_upper"), ("share_of_years", "share_lower", "share_upper")


def report_text(run: Results) -> ReportText:
    lengths = rows(run, "length_at_age")
    by_age = pd.DataFrame({"age": lengths["age"].astype(str), "length (mm)": texts(lengths)})
    return ReportText(
        "Growth in the river and in the lake or sea, from scales",
        [
            *_river(run),
            *_lake(run),
            *_variation(run),
            *_correlations(run),
            *drivers.answers(run, _RESPONSES, [("river", "year")]),
        ],
        [*drivers.tables(run, _RESPONSES), Table("Length at age", by_age, f"{life_history(run)}.")],
        _checks(run),
        "The scales come from fish that lived to be sampled, so the answers are about those survivors. Back-calculated "
        "lengths are taken as unbiased, and each ring's year as correct.",
        _method(run),
        "Nater, C. R., Rustadbakken, A., Ergon, T., Langangen, Ø., Moe, S. J., Vindenes, Y., Vøllestad, L. A. and "
        "Aass, P. (2018). Individual heterogeneity and early life conditions shape growth in a freshwater top "
        "predator. Ecology.",
    )


def lake_length(run: Results) -> float:
    """The length from which a year's lake growth is stated."""
    return min(_LAKE_LENGTH_MM, round(run.tables["rings"].query("phase == 'lake'")["length_mm"].median()))


def lake_shape(run: Results) -> np.ndarray | None:
    return draws(run, "lake_shape") if "lake_shape" in run.data["posterior"] else None


def life_history(run: Results) -> str:
    return next(line for line in run.info["summary"] if line.startswith("Length at age"))


def _river(run: Results) -> list[Answer]:
    if "mean_river_growth" not in run.data["posterior"]:
        return []
    text = f"The average fish grew {Estimate.of(draws(run, 'mean_river_growth')).text('mm')} a year in the river."
    if "river_growth_trend" in run.data["posterior"]:
        trend, years = Estimate.of(10 * draws(run, "river_growth_trend")), rows(run, "river_growth")["year"]
        change = f"showed no clear trend: {trend.text('mm', signed=True)}"
        if trend.sign:
            change = f"{'rose' if trend.sign > 0 else 'fell'} by {trend.times(trend.sign).text('mm')}"
        # Beside other covariates, the term `year` is the trend that they leave unexplained.
        terms = [term for term in rows(run, "effect")["term"] if term.startswith("river:")]
        net = ", among fish of the same age" if "river:age" in terms else ""
        if "river:year" in terms and set(terms) - {"river:year", "river:age"}:
            net = ", with the other terms held fixed"
        text += f" From {years.min()} to {years.max()}, a year's growth {change} a decade{net}."
    return [Answer("River", text)]


def _lake(run: Results) -> list[Answer]:
    if "lake_k" not in run.data["posterior"]:
        return []
    start, l_inf, k = lake_length(run), draws(run, "l_inf"), draws(run, "lake_k")
    usual, *spawning = (Estimate.of(grown(start, l_inf, rate, lake_shape(run)) - start).text("mm") for rate in k.T)
    return [
        Answer(
            "Lake or sea",
            f"A typical fish of {start:g} mm grew {usual} in a year"
            + "".join(f", or {growth} if it spawned" for growth in spawning)
            + f". Length tends toward {Estimate.of(l_inf).text('mm')}, with k = {Estimate.of(k[:, 0]).text('per year')}"
            + (
                " before maturity"
                if "spawned_before" in run.info["formulas"]["lake"]
                else (" without spawning" if spawning else "")
            )
            + ".",
        )
    ]


def _variation(run: Results) -> list[Answer]:
    answers = []
    for phase, table in run.tables["variation"].groupby("phase", sort=False):
        sources, unit = table.set_index("source"), "mm" if phase == "river" else ""
        sds = [
            f"{Estimate.in_row(sources.loc[name], _SD).text(unit)} between {name}"
            for name in ("fish", "years")
            if name in sources.index
        ]
        text = f"The sd of {'yearly growth' if phase == 'river' else 'log k'} is {in_words(sds)}."
        shares = [
            f"{_SOURCES.get(term, term)} accounts for {Estimate.in_row(row, _SHARE).percent()}"
            for source, row in sources.dropna(subset="share_of_years").iterrows()
            if "|" not in (term := str(source).removeprefix(f"{phase}:"))
        ]
        text += f" Of the variance between years, {in_words(shares)}." if shares else ""
        answers.append(Answer(f"Variation in the {'river' if phase == 'river' else 'lake or sea'}", text))
    return answers


def _correlations(run: Results) -> list[Answer]:
    if "fish_correlations" not in run.tables:
        return []
    table = run.tables["fish_correlations"].set_index(["trait", "other"])
    pairs = [("river_effect_mm", other) for other in ("log_k_effect", "smolt_age", "maturity_age")]
    found = [
        f"{Estimate.in_row(table.loc[pair], ('correlation', 'lower', 'upper')).text(signed=True)} between "
        f"{TRAITS[pair[0]]} and {TRAITS[pair[1]]}"
        for pair in [*pairs, ("log_k_effect", "maturity_age")]
        if pair in table.index
    ]
    text = (
        f"From fish to fish, the correlation is {'; '.join(found)}. A fish's growth is estimated from a few rings, "
        "so these are rough, and they describe only fish that lived to be sampled."
    )
    return [Answer("Growth and life history", text)] if found else []


def _checks(run: Results) -> list[Check]:
    remedy = "Look at the residuals below, and at the largest in tables/rings.csv. Correct any misread rings."
    return [
        check
        for phase, rings in run.tables["rings"].dropna(subset="residual").groupby("phase", sort=False)
        for check in trust.coverage(f"Fit in the {phase}", rings["residual"].abs() > 1.96, "rings", remedy)
    ]


def _method(run: Results) -> str:
    rings, posterior = run.tables["rings"].dropna(subset="length_mm"), run.data["posterior"]
    text = (
        f"We analysed {counted(len(rings), 'back-calculated length')} of {rings['fish'].nunique():,} fish "
        f"({rings['year'].min()}-{rings['year'].max()}) with the biphasic growth model of Nater et al. (2018)."
    )
    if "mean_river_growth" in posterior:
        text += " In the river, length rose by a yearly increment that had a normal effect for each fish."
    if "lake_k" in posterior:
        text += (
            " In the lake or sea, it followed "
            + ("a Richards curve of estimated shape" if "lake_shape" in posterior else "a von Bertalanffy curve")
            + (" toward the fish's own" if "l_inf_sd" in posterior else " toward a common")
            + " asymptotic length, with a log link for k and a normal effect for each fish"
            + (", and an effect of spawning" if "spawning_effect" in posterior else "")
            + "."
        )
    return text + (
        " Process and measurement errors were normal, with sds for each phase"
        + (", and measurement errors were autocorrelated along a scale" if "reading_correlation" in posterior else "")
        + ". True lengths and the fish's effects were integrated out, by a Kalman filter"
        + (" and Gauss-Hermite quadrature" if "lake_k" in posterior else "")
        + "."
    )
