"""Fitted catches with predictive checks, each fish's age, and daily growth curves."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.findings.counts import catch_expectations
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.model import LEAST_OUTLIERS, AgeStructured
from tfp_salmonid.age_structure.thermal import DAYS
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.components import growth
from tfp_salmonid.core.analysis import compiled_for
from tfp_salmonid.inference.density.target import Target

_CURVE_EVERY_DAYS = 15


def survey_keys(design: AgeDesign) -> pd.DataFrame:
    """A survey's date is needed only where a site has several in a year."""
    keys = design.surveys[["site", "year"]]
    return keys if design.is_last.all() else keys.assign(date=design.surveys["date"].dt.strftime("%Y-%m-%d"))


def fitted_catch(
    design: AgeDesign, target: Target, predictors: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each survey and length class, and the mean age shares [survey, class, component]."""
    by_pass = design.catch[..., :-1]
    catch, sums = by_pass.sum(axis=1), [0.0] * 5
    for first in range(0, len(predictors), 16):
        fish, caught, k, _ = catch_expectations(target, predictors[first : first + 16])
        caught, present = caught * design.measured_share[..., None], fish.sum(axis=2)
        share = caught.sum(axis=2)
        dispersion = k if design.options.counts == "negative_binomial" else None
        parts = (
            fish * share[:, :, None],
            present[:, :, None] * caught,
            age_shares_of(design, cast(AgeStructured, target.problem.joint), predictors[first : first + 16], fish),
            *_tail_and_mass(catch, present * share, dispersion),
        )
        sums = [total + part.sum(axis=0) / len(predictors) for total, part in zip(sums, parts, strict=True)]
    of_age, of_pass, age_shares, above, exactly = map(np.asarray, sums)
    table = survey_keys(design).merge(pd.DataFrame({"length_mm": design.classes.lower}), how="cross")
    columns = {"catch": catch.astype(int), "expected": of_age.sum(axis=1), "p_value": above + exactly}
    # Counts are discrete, so only a p-value with its tie broken at random is uniform under a good fit.
    columns["p_value_randomised"] = above + exactly * rng.random(catch.shape)
    for number in range(by_pass.shape[1]):
        columns[f"catch_pass_{number + 1}"] = by_pass[:, number].astype(int)
        columns[f"expected_pass_{number + 1}"] = of_pass[:, number]
    of_age = design.options.by_group(of_age, 1)
    columns |= {f"expected_age_{age}": of_age[:, age] for age in range(design.options.groups)}
    return table.assign(**{name: cells.ravel() for name, cells in columns.items()}), age_shares.transpose(0, 2, 1)


def age_shares_of(design: AgeDesign, joint: AgeStructured, predictors: np.ndarray, fish: np.ndarray) -> np.ndarray:
    """Each age's share of a class of `fish` [draw, survey, age, class]. An outlier takes the age nearest in length."""
    survey, centres = joint.unpack(predictors), design.classes.centres
    odd = np.exp(survey.log_outliers)[..., None] * design.options.outliers + LEAST_OUTLIERS
    strays = fish.sum(axis=-1, keepdims=True) * odd / len(centres)
    nearest = np.abs(survey.log_length.numpy()[..., None] - np.log(centres)).argmin(axis=2, keepdims=True)
    is_nearest = nearest == np.arange(fish.shape[2])[:, None]
    return ((fish - strays).clip(0) + is_nearest * strays.sum(axis=2, keepdims=True)) / fish.sum(axis=2, keepdims=True)


def _tail_and_mass(catch: np.ndarray, mean: np.ndarray, k: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Pr(replicate > catch) and Pr(replicate = catch)."""
    if k is None:
        return special.pdtrc(catch, mean), np.exp(special.xlogy(catch, mean) - mean - special.gammaln(catch + 1))
    share = mean / (k + mean)
    log_mass = special.xlogy(catch, share) + k * np.log1p(-share) - special.betaln(catch + 1, k) - np.log(catch + k)
    return special.betainc(catch + 1, k, share), np.exp(log_mass)


def fish_ages(design: AgeDesign, age_shares: np.ndarray) -> pd.DataFrame:
    """The probability of each age, for each measured row of the fish table, given its length class."""
    measured = design.tables.fish["length_mm"].notna()
    fish, known = design.tables.fish[measured], design.known_age[measured].to_numpy()
    shares = age_shares[fish["survey"], design.classes.of(fish["length_mm"])]
    ages = np.arange(design.options.groups)
    aged = ~np.isnan(known)
    weighed = (shares[aged] + 1e-300) * design.options.misreading().T[known[aged].astype(int)]
    shares[aged] = weighed / weighed.sum(axis=1, keepdims=True)
    shares = design.options.by_group(shares).round(4)
    table = fish[["site", "date", "length_mm"]].rename_axis("row").reset_index()
    return table.assign(**{f"age_{age}": shares[:, age] for age in ages})


def _daily_lengths(joint: AgeStructured, values: Tensors, data: AgeInputs) -> tf.Tensor:
    daily = joint.suitability(values, data)
    lives = []
    for age in range(joint.options.ages):
        rate = daily * tf.exp(values["log_growth"][..., age, None])
        if age == 0:
            rate *= growth.emerged(tf.constant(DAYS), values["emergence_day"][..., None])
        lives.append(tf.pad(rate[:, age:], [[0, 0], [0, age], [0, 0]]))
    start = joint.emergence_length(values, data, 0)
    return growth.grow_daily(joint.law(values, data, 0), start, tf.transpose(tf.concat(lives, -1), [2, 0, 1]))


def growth_curves(
    design: AgeDesign, joint: AgeStructured, data: AgeInputs, typical: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Each cohort's mean length through its life, at the posterior means of the rates."""
    ages, years = design.options.ages, len(design.years)
    curves = (
        compiled_for(_daily_lengths, joint)(as_tensors(dict(typical)), data).numpy().reshape(ages, len(DAYS), -1, years)
    )
    sampled = curves[:, :365:_CURVE_EVERY_DAYS].transpose(2, 3, 0, 1)
    site, cohort, age, step = (axis.ravel() for axis in np.indices(sampled.shape))
    day, year = step * _CURVE_EVERY_DAYS + 1, np.array(design.years)[cohort] + age
    table = pd.DataFrame(
        {"site": np.array(design.sites, object)[site], "cohort": year - age, "year": year, "day": day}
    ).assign(length_mm=sampled.ravel())
    alive = (age > 0) | (day >= typical["emergence_day"][site, cohort])
    return table[alive & (year >= design.first_survey_year) & (year <= design.years[-1])].reset_index(drop=True)


def site_covariates(design: AgeDesign) -> pd.DataFrame:
    """Each site's mean over its surveyed years, of water temperature and of numeric covariates that differ by site."""
    cells = design.rates["recruitment"].grid.frame
    numbers = cells.drop(columns=["site", "year"]).select_dtypes("number")
    if design.has_temperature:
        numbers["water temperature (C)"] = np.nanmean(design.temperature.celsius, axis=-1).ravel()
    numbers = numbers[design.surveyed.ravel()]
    # What all sites share would differ between them only by the years in which they were surveyed.
    means = numbers.loc[:, numbers.groupby(cells["year"]).nunique().max() > 1].groupby(cells["site"]).mean()
    return means.rename_axis(columns="covariate").stack().dropna().rename("site_mean").reset_index()
