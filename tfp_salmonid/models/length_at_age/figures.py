"""The length-at-age model's figures."""

import numpy as np
import pandas as pd

from tfp_salmonid.report import lookup
from tfp_salmonid.report.plots import Plot, band, colour, legend, panels, short
from tfp_salmonid.results.run import Results


def figures(run: Results) -> list[Plot]:
    fitted = run.tables["fitted_lengths"]
    drawn = [_by_year(run, fitted), _curve(run, fitted), _coefficients(run), _competitors(run)]
    return [plot for plot in drawn if plot is not None]


def _by_year(run: Results, fitted: pd.DataFrame) -> Plot:
    yearly, ages = lookup.rows(run, "yearly_length"), sorted(fitted["age"].unique())
    figure, axes = panels(len(ages), 2 if len(ages) == 4 else 3, 2.2, "year", "mean length (mm)")
    for age, panel in zip(ages, axes, strict=True):
        rows, seen = yearly[yearly["age"] == age], fitted[fitted["age"] == age]
        panel.scatter(
            seen["year"], seen["observed_mm"], 3 * np.sqrt(seen["fish"]), "0.7", linewidths=0, label="surveys"
        )
        band(panel, rows, 0, "mean of all sites")
        if len(rows) > 2:
            years = rows["year"].to_numpy(float)
            trend = np.polynomial.Polynomial.fit(years, rows["mean"], 1)
            panel.plot(years, trend(years), "--", color="0.2", linewidth=0.8, label="linear trend")
        panel.set_title(f"age {age}")
    legend(figure)
    caption = "Expected length with 95% intervals. Grey points are each survey's observed mean, larger for more fish."
    return Plot("Length at age by year", caption, figure)


def _curve(run: Results, fitted: pd.DataFrame) -> Plot:
    typical = lookup.rows(run, "typical_length")
    figure, (curve, against) = panels(2, 2, 3.2, "", "observed mean length (mm)", sharex=False, sharey=True)
    for age, seen in fitted.groupby("age"):
        style = {"s": 3 * np.sqrt(seen["fish"]), "color": colour(age), "alpha": 0.5, "linewidths": 0}
        curve.scatter(age + np.linspace(-0.2, 0.2, len(seen)), seen["observed_mm"], **style)
        against.scatter(seen["fitted_mm"], seen["observed_mm"], **style)
    ages = typical["age"].to_numpy(int)
    curve.fill_between(ages, typical["lower"], typical["upper"], color="0.5", alpha=0.3, linewidth=0)
    curve.plot(ages, typical["mean"], color="0.1", linewidth=1)
    curve.set_xlabel("age")
    curve.locator_params(axis="x", integer=True)
    against.axline((fitted["fitted_mm"].min(),) * 2, slope=1, color="0.1", linewidth=1)
    against.set_xlabel("fitted mean length (mm)")
    caption = (
        "Each point is one age in one survey, larger for more fish. Left: the typical growth curve with its 95% "
        "interval. Right: the survey's own fitted mean."
    )
    return Plot("Fit against data", caption, figure)


def _coefficients(run: Results) -> Plot | None:
    effects = lookup.rows(run, "effect")
    if effects.empty:
        return None
    parts = effects["term"].str.split(":", n=1)
    effects = effects.assign(stage=parts.str[0], covariate=parts.str[1])
    covariates, stages = list(effects["covariate"].unique()), list(effects["stage"].unique())
    figure, (panel,) = panels(1, 1, 0.8 + 0.4 * len(covariates), "change in growth for one sd of the covariate (%)", "")
    figure.subplots_adjust(left=0.22)
    for number, stage in enumerate(stages):
        rows = effects[effects["stage"] == stage]
        place = rows["covariate"].map(covariates.index) + 0.6 * ((number + 0.5) / len(stages) - 0.5)
        mean, lower, upper = (100 * np.expm1(rows[column]) for column in ("mean", "lower", "upper"))
        panel.hlines(place, lower, upper, color=colour(number))
        panel.plot(mean, place, "o", color=colour(number), markersize=4, label=stage)
    panel.axvline(0, color="0.4", linestyle=":", linewidth=1)
    panel.set_yticks(range(len(covariates)), [short(name, 32) for name in covariates])
    panel.set_ylim(len(covariates) - 0.5, -0.5)
    legend(figure)
    return Plot("Effects by life stage", "The change in a year's growth increment, with 95% intervals.", figure)


def _competitors(run: Results) -> Plot | None:
    if "competitors" not in run.tables:
        return None
    classes = run.tables["competitors"].groupby("competitor", sort=False)
    figure, axes = panels(len(classes), 3, 2.4, "fish caught", "estimated abundance", sharex=False)
    for (name, rows), panel in zip(classes, axes, strict=True):
        for passes, same in rows.groupby("passes"):
            panel.vlines(same["catch"], same["lower"], same["upper"], color=colour(passes - 1), linewidth=0.8)
            label = f"{passes} pass{'es' if passes > 1 else ''}"
            panel.plot(same["catch"], same["abundance"], ".", color=colour(passes - 1), label=label)
        panel.set_title(short(str(name)))
    legend(figure)
    caption = "Depletion estimates for each survey, with the 95% intervals that the growth model allows for."
    return Plot("Competitors", caption, figure)
