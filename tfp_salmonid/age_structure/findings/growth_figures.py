"""Figures of growth: Figures 6 and 7 and Table 3 of Laplanche et al. (2019)."""

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.findings.pooling import label, pooled_from
from tfp_salmonid.report.lookup import draws, rows
from tfp_salmonid.report.plots import Plot, colour, legend, panels, selection, short, site_panels
from tfp_salmonid.report.text import Estimate, Table, number
from tfp_salmonid.results.run import Results

_CURVE_SITES, _MOST_COVARIATES, _SITES_FOR_R, _NAMED_SITES = 6, 9, 5, 100
# A covariate that spans more than this factor is drawn and correlated on a log scale.
_WIDE_RANGE = 10
_PARTS = {"daily_growth": "log daily growth", "temperature": "log X(T), temperature", "growth_rate": "log G', all else"}
_SOURCES = {"temperature": "X(T)", "growth_rate": "G'", "covariance": "2 x covariance"}


def figures(run: Results, sites: list[str]) -> list[Plot]:
    drawn = [_curves(run, sites)] if pooled_from(run) else []
    if "growth_variance" in run.tables:
        drawn.append(_variance(run.tables["growth_variance"]))
    if len(sites) > 1:
        rates = site_growth(run).loc[sites]
        drawn.append(_by_site(rates))
        if len(sites) > 2 and len(covariates := run.tables.get("site_covariates", pd.DataFrame())):
            drawn.append(_against_covariates(rates, covariates))
    return drawn


def site_growth(run: Results) -> pd.DataFrame:
    """Each site's mean G' over the years in which it was surveyed."""
    surveys = rows(run, "total_abundance")[["site", "year"]]
    rates = draws(run, "growth_rate", surveys)
    means = {site: Estimate.of(rates[:, own].mean(axis=1)) for site, own in surveys.groupby("site").indices.items()}
    return pd.DataFrame(means.values(), list(means))


def _curves(run: Results, sites: list[str]) -> Plot:
    curves, lengths = run.tables["growth_curves"], rows(run, "mean_length")
    fitted, first = run.tables["fitted_catch"], pooled_from(run)
    surveys = fitted.drop_duplicates([key for key in ("site", "year", "date") if key in fitted])
    day = surveys.assign(day=run.data["constant_data"]["survey_day"].to_numpy()).groupby(["site", "year"])["day"].max()
    curves = curves[curves["year"] - curves["cohort"] < first]
    figure, axes = site_panels(sites, _CURVE_SITES, "year", "mean length (mm)", 2)
    for site, panel in axes.items():
        for _, life in curves[curves["site"] == site].groupby("cohort"):
            panel.plot(life["year"] + life["day"] / 365, life["length_mm"], color="0.45", linewidth=0.8)
        seen = lengths[(lengths["site"] == site) & (lengths["age"] < first)]
        seen = seen.assign(day=[day.get((site, year), np.nan) for year in seen["year"]]).dropna(subset="day")
        for age, own in seen.groupby("age"):
            when = own["year"].to_numpy(int) + own["day"] / 365
            panel.vlines(when, own["lower"], own["upper"], color=colour(age), linewidth=1.2)
            panel.plot(when, own["mean"], ".", color=colour(age), label=label(run, age))
        panel.locator_params(axis="x", integer=True, nbins=7)
    legend(figure)
    caption = (
        "Each line follows one cohort from emergence, through the ages that are resolved. Points are mean lengths at "
        "the surveys, with 95% intervals."
    )
    return Plot("Growth curves", caption + selection(axes, sites, "sites"), figure)


def _variance(table: pd.DataFrame) -> Plot:
    figure, axes = panels(3, 3, 1.9, "share of the variance (%)", "", sharex=False)
    figure.subplots_adjust(left=0.11, wspace=0.45)
    cells = []
    for position, ((part, title), panel) in enumerate(zip(_PARTS.items(), axes, strict=True)):
        own = table[table["part"] == part]
        names, places = [_SOURCES.get(name, name.replace(":", " x ")) for name in own["source"]], range(len(own))
        panel.barh(places, own["percent"], 0.7, color=colour(position))
        panel.hlines(places, own["lower"], own["upper"], color="black", linewidth=1)
        panel.set_yticks(places, names)
        panel.set(title=title, ylim=(len(own) - 0.4, -0.6))
        for name, row in zip(names, own.to_dict("records"), strict=True):
            interval = f" ({row['lower']:.1f} to {row['upper']:.1f})" if row["upper"] - row["lower"] > 0.05 else ""
            cells.append((title, name, number(row["variance"], 4), f"{row['percent']:.1f}{interval}"))
    idle = table.loc[table["part"] == "days", "percent"].item()
    caption = (
        "Apart from size, a day's growth is the effect of temperature, X(T), times a rate for the site and year, G'. "
        "Left: how they share the variance of its log. Middle and right: where each varies, as sums of squares taken "
        f"in the order shown. Lines are 95% intervals. Temperature allowed no growth on {idle:.0f}% of the days, which "
        "have no log and are left out. X(T) is the model's curve applied to the temperature record, and a survey a "
        "year cannot show how growth changes from day to day. So its share is an assumption, and not a finding about "
        "these fish: to ask whether warm years are good ones, screen temperature as a covariate of growth."
    )
    shares = Table("The shares as numbers", pd.DataFrame(cells, columns=["of", "source", "variance", "share (%)"]))
    return Plot("How the model divides variation in growth", caption, figure, shares)


def _by_site(rates: pd.DataFrame) -> Plot:
    rates, places = rates.sort_values("mean"), range(len(rates))
    figure, (panel,) = panels(1, 1, 0.4 + 0.16 * min(len(rates), _NAMED_SITES), "growth rate G'", "")
    figure.subplots_adjust(left=0.2)
    panel.hlines(places, rates["lower"], rates["upper"], color=colour(0))
    panel.plot(rates["mean"], places, "o", color=colour(0), markersize=4)
    step = -(-len(rates) // _NAMED_SITES)
    panel.set_yticks(places[::step], [short(site) for site in rates.index[::step]])
    panel.set_ylim(-0.8, len(rates) - 0.2)
    caption = (
        "Growth once temperature and size are allowed for, as the mean of each site's surveyed years. The 95% "
        "intervals share the error of the growth law, so differences between sites are surer than they look."
    )
    return Plot("Growth rate by site", caption, figure)


def _against_covariates(rates: pd.DataFrame, covariates: pd.DataFrame) -> Plot:
    every = list(covariates.groupby("covariate", sort=False))
    figure, axes = panels(min(len(every), _MOST_COVARIATES), 3, 2.5, "", "growth rate G'", sharex=False, sharey=True)
    figure.subplots_adjust(hspace=0.42)
    for (name, own), panel in zip(every, axes, strict=False):
        x, rate = own["site_mean"].to_numpy(), rates.loc[own["site"]]
        panel.vlines(x, rate["lower"], rate["upper"], color=colour(0), linewidth=0.8, alpha=0.5)
        panel.plot(x, rate["mean"], "o", color=colour(0), markersize=4)
        panel.set_xlabel(short(str(name), 40))
        if is_wide := x.min() > 0 and x.max() > _WIDE_RANGE * x.min():
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter("")
        if len(x) >= _SITES_FOR_R and np.ptp(x) and np.ptp(rate["mean"]):
            panel.set_title(f"r = {np.corrcoef(np.log(x) if is_wide else x, np.log(rate['mean']))[0, 1]:+.2f}")
    caption = (
        "A point for each site, against its mean of water temperature or of a covariate that the config names. With "
        f"{_SITES_FOR_R} sites or more, r is the correlation with log G', on the scale drawn. It is a hint: screen the "
        "covariate to test it."
    )
    return Plot("Growth rate against site covariates", caption + selection(axes, every, "covariates"), figure)
