"""Made-up surveys, temperatures, covariates and true values, for any model's simulation."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tfp_salmonid.config import ConfigError, Simulation
from tfp_salmonid.errors import suggest
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.inference.density.problem import Variable


def sites_and_years(plan: Simulation) -> tuple[list[str], range]:
    sites = [f"S{number + 1:0{len(str(plan.sites))}}" for number in range(plan.sites)]
    return sites, range(plan.first_year, plan.first_year + plan.years)


def surveys(plan: Simulation, first_day: int, rng: np.random.Generator) -> pd.DataFrame:
    """One survey a year at each site, within 20 days of `first_day`."""
    table = pd.MultiIndex.from_product(sites_and_years(plan), names=["site", "year"]).to_frame(index=False)
    days = pd.to_timedelta(first_day - 1 + rng.integers(20, size=len(table)), "D")
    return table.assign(
        date=pd.to_datetime(table["year"].astype(str), format="%Y") + days,
        passes=plan.passes,
        area_m2=np.repeat(plan.area_m2 * rng.uniform(0.7, 1.3, plan.sites), plan.years).round(2),
        proportion_sampled=1.0,
        row=table.index,
    )


def temperatures(sites: Collection[str], years: range, rng: np.random.Generator) -> pd.DataFrame:
    """A temperate stream: a seasonal cycle, weather that the sites share, and a little of their own."""
    days = pd.date_range(f"{years[0]}-01-01", f"{years[-1]}-12-31", unit="s")
    season = np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 210) / 365.25)
    weather = lfilter([0.35], [1, -0.95], rng.standard_normal(len(days)))
    records = []
    for site in sites:
        celsius = rng.normal(10, 0.8) + rng.uniform(4, 6) * season + weather + rng.normal(0, 0.3, len(days))
        records.append(pd.DataFrame({"site": site, "date": days, "temperature_c": celsius.clip(0).round(2)}))
    return pd.concat(records, ignore_index=True)


def covariates(
    plan: Simulation, names: Collection[str], sites: Collection[str], years: range, rng: np.random.Generator
) -> pd.DataFrame:
    """Independent series with mean 10 and sd 2, kept positive so that formulas can take logs."""
    for name in plan.covariates:
        if name.casefold() not in names:
            raise ConfigError(f"simulate.covariates: no formula or screen uses '{name}'. {suggest(name, names)}")
    levels = {name.casefold(): level for name, level in plan.covariates.items()}
    table = pd.MultiIndex.from_product([list(sites), years], names=["site", "year"]).to_frame(index=False)
    for name in sorted(names):
        group = table.groupby(levels.get(name, "site:year").split(":")).ngroup()
        table[name] = rng.normal(10, 2, group.max() + 1).clip(0.1).round(3)[group]
    return table


def switches(plan: Simulation, rates: Collection[Rate]) -> dict[str, np.ndarray]:
    """Every candidate covariate is on; a candidate random effect only if the plan gives its sd."""
    arrays: dict[str, np.ndarray] = {}
    for rate in rates:
        on = [term for term in rate.candidates if term not in rate.random or rate.random[term].sd.name in plan.truth]
        arrays |= rate.switches([rate.full_name(term.label) for term in on])
    return arrays


def true_values(
    plan: Simulation,
    variables: Collection[Variable],
    rates: Collection[Rate],
    priors: Priors,
    defaults: Mapping[str, float | list[float]],
) -> dict[str, np.ndarray]:
    """A value for all but the random effects: the user's, or the model's default, or the prior's median."""
    effects = {label: 0.0 for rate in rates for label in rate.coords.get(f"{rate.name}_term", [])}
    for label, size in plan.effects.items():
        if label not in effects:
            advice = suggest(label, effects) or "Add the term under [formulas] or [screen]."
            raise ConfigError(f"simulate.effects: '{label}' is not a term of the model. {advice}")
        effects[label] = size
    values = {
        rate.predictor.effect.name: np.array([effects[label] for label in rate.coords[f"{rate.name}_term"]])
        for rate in rates
        if rate.predictor.effect
    }
    settable = {variable.name: variable for variable in variables if not variable.scale and variable.name not in values}
    for name in plan.truth:
        if name not in settable:
            raise ConfigError(f"unknown key 'simulate.truth.{name}'. {suggest(name, settable)}")
    for name, variable in settable.items():
        value = np.atleast_1d(plan.truth.get(name, defaults.get(name, priors.used[name].quantile(0.5))))
        low, high = variable.support
        if name in plan.truth and (len(value) not in (1, variable.size) or not np.all((value > low) & (value < high))):
            raise ConfigError(
                f"simulate.truth.{name} needs 1{f' or {variable.size}' if variable.size > 1 else ''} "
                f"values strictly between {low:g} and {high:g}."
            )
        values[name] = value[np.minimum(np.arange(variable.size), len(value) - 1)].reshape(variable.shape).astype(float)
    return values
