"""A whole tagging study drawn from the model, written as a crew would record it."""

from collections.abc import Collection
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config, ConfigError, Data, Simulation
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.design import with_options
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.models.tagging.analysis import TaggingAnalysis
from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.findings.forward import recaptures
from tfp_salmonid.models.tagging.likelihood import segments
from tfp_salmonid.models.tagging.likelihood.vital import Vital, mapped
from tfp_salmonid.models.tagging.options import ALIASES
from tfp_salmonid.models.tagging.records.captures import MAX_SITES
from tfp_salmonid.models.tagging.records.links import MANY_SITES
from tfp_salmonid.results.estimates import truth_table

_OWN = {*ALIASES, *ALIASES.values(), "site", "year", "season", "stage", "occasion", "to"}
# Each round brings the lengths' mean and sd, by which effects are scaled, closer to those of the finished study.
_ROUNDS = 4
DEMO = {
    "model": "tagging",
    "formulas": {
        "survival": "1 + season + site + length",
        "growth": "1 + season + length + flow",
        "spread": "1 + season",
        "capture": "1 + length + (1 | occasion)",
        "movement": "1 + site",
    },
    "screen": {"survival": ["flow", "temperature"]},
    "simulate": {
        "sites": 2,
        "years": 5,
        "fish": 1200,
        "effects": {"survival:temperature": -0.5, "survival:length": -0.3, "growth:flow": 1.5, "growth:length": -1.0},
    },
}
EFFORT = ("sites", "years", "fish")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    plan, rng = config.simulate, np.random.default_rng(seed)
    if plan.years * plan.seasons < 3 or plan.sites > MAX_SITES:
        raise ConfigError(f"[simulate] needs years x seasons of 3 or more, and at most {MAX_SITES} sites.")
    config = config.model_copy(update={"data": Data(), "covariates": {}})
    surveys = _surveys(plan, rng)
    sites, years = synthetic.sites_and_years(plan)
    if config.options.get("links", "auto") in ("observed", "auto" if plan.sites >= MANY_SITES else None):
        # No move has been seen yet, so the sites lie in a row along one river.
        config = with_options(config, links=list(pairwise(sites)))
    frames = {"fish": _marked(plan, surveys, rng), "surveys": surveys, "environment": _weather(sites, years, rng)}
    if names := set(variables) - _OWN:
        frames["covariates"] = synthetic.covariates(plan, names, sites, years, rng)

    def understood(fish: pd.DataFrame, is_final: bool) -> TaggingDesign:
        sources = open_sources(config, frames | {"fish": fish}, Path(), model.tables, variables)
        return TaggingDesign(model, config, sources, needs_recaptures=is_final)

    design = understood(frames["fish"], False)
    joint, masks = design.joint(), synthetic.switches(plan, design.rates.values())
    # The paper's means, for seasons of a quarter of a year.
    usual: dict[str, float | list[float]] = {
        "typical_survival": 0.76 ** min(4 / plan.seasons, 2.5),
        "typical_growth": 56 / plan.seasons,
        "typical_spread": 10 / plan.seasons**0.5,
        "typical_capture": 0.57,
    }
    truth = synthetic.true_values(plan, joint.variables, design.rates.values(), design.priors, usual)
    for variable in joint.variables:
        if variable.scale:
            truth[variable.name] = rng.normal(0, truth[variable.scale], variable.shape)
    rows, fate = design.captures, rng.integers(2**32)
    for _ in range(_ROUNDS):
        data = segments.study_arrays(design) | masks
        vital: Vital = mapped(joint.predictors(as_tensors(truth), as_tensors(data)), np.asarray)
        length = ((rows["length_mm"] - design.length_mean) / design.length_sd).to_numpy()
        releases = rows[["t", "s", "g", "horizon"]].to_numpy()
        fish, t, s, length = recaptures(vital, data, joint.series, releases, length, np.random.default_rng(fate))
        mm = np.round(design.length_mean + design.length_sd * length)
        if not (len(mm) and mm.min() > 0 and mm.max() < 2000):
            raise ConfigError("[simulate] gives no recaptures, or lengths outside 0 to 2 m. Change fish, or the truth.")
        design.length_mean, design.length_sd = (f(np.append(rows["length_mm"], mm)) for f in (np.mean, np.std))
    visit = pd.DataFrame({"occasion": np.array(design.calendar.labels, int)[t], "site": np.array(design.sites)[s]})
    again = visit.merge(surveys, how="left").assign(length_mm=mm, **rows[["tag", "cohort"]].iloc[fish].to_dict("list"))
    every = pd.concat([frames["fish"], again[frames["fish"].columns]]).sort_values(["date", "site", "tag"])
    frames["fish"] = every.astype({"length_mm": int, "cohort": int}).reset_index(drop=True)

    analysis = TaggingAnalysis(understood(frames["fish"], True))
    # The finished study may lay the same effects out by site.
    truth = {variable.name: truth[variable.name].reshape(variable.shape) for variable in analysis.joint.variables}
    vital = mapped(
        analysis.joint.predictors(as_tensors(truth), as_tensors({**analysis.problem.data, **masks})),
        lambda x: x.numpy()[None],
    )
    values = {name: value[None] for name, value in truth.items()}
    draws, quantities = with_effects({**values, **analysis.from_rates(vital)}, analysis.quantities, design.rates, masks)
    return frames | {"truth": truth_table(draws, quantities)}


def _surveys(plan: Simulation, rng: np.random.Generator) -> pd.DataFrame:
    sites, years = synthetic.sites_and_years(plan)
    axes = [years, range(1, plan.seasons + 1), sites]
    table = pd.MultiIndex.from_product(axes, names=["year", "season", "site"]).to_frame(index=False)
    day = (table["season"] - 0.3 + rng.uniform(-0.1, 0.1, len(table))) * 365 / plan.seasons
    date = pd.to_datetime(table["year"].astype(str), format="%Y") + pd.to_timedelta(day.round(), "D")
    return table.assign(date=date, occasion=table.index // plan.sites + 1)[["site", "date", "occasion", "season"]]


def _marked(plan: Simulation, surveys: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Fish are tagged on every visit; two in three are in their first growth year."""
    if plan.fish < len(surveys):
        raise ConfigError(f"simulate.fish is under the {len(surveys)} visits of sites x years x seasons. Raise it.")
    visit = np.append(np.arange(len(surveys)), rng.integers(len(surveys), size=plan.fish - len(surveys)))
    fish = surveys.iloc[np.sort(visit)].reset_index(drop=True)
    day = fish.groupby("season")["date"].transform(lambda dates: dates.dt.day_of_year.mean())
    older = rng.choice(3, len(fish), p=[0.65, 0.25, 0.1])
    mean = 65 + 45 * (older + (day - 135) % 365 / 365)
    return fish.assign(
        tag=[f"T{number + 1:06}" for number in range(len(fish))],
        length_mm=np.round(mean * np.exp(rng.normal(0, 0.1, len(fish)))),
        cohort=fish["date"].dt.year - (day < 135) - older,
    )[["tag", "site", "date", "occasion", "season", "length_mm", "cohort"]]


def _weather(sites: Collection[str], years: range, rng: np.random.Generator) -> pd.DataFrame:
    """The sites share one record of flow, which is high in spring."""
    records = synthetic.temperatures(sites, years, rng)
    day = records["date"].dt.day_of_year.to_numpy()[: len(records) // len(sites)]
    log_flow = 0.7 * np.cos(2 * np.pi * (day - 90) / 365) + lfilter([0.12], [1, -0.97], rng.standard_normal(len(day)))
    return records.assign(flow_m3s=np.tile((0.3 * np.exp(log_flow)).round(4), len(sites)))
