"""A study drawn from the joint distribution, written as a scale reader would record it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config, ConfigError, Data, Simulation
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.biphasic.analysis import BiphasicAnalysis
from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.rings.reading import COMPARISONS, MAX_FISH, MAX_LENGTH_MM, RING_COLUMNS
from tfp_salmonid.models.biphasic.rings.ring_terms import RING_TERMS
from tfp_salmonid.results.estimates import truth_table

# The estimates of Nater et al. (2018).
PAPER: dict[str, float | list[float]] = {
    "hatching_length": 8.1,
    "typical_river": 60.4,
    "river_sd_fish": 6.9,
    "river_sd_year": 2.3,
    "river_process_sd": 11.4,
    "river_measurement_sd": 7.6,
    "l_inf": 1145.8,
    "l_inf_sd": 90.2,
    "typical_lake": 0.177,
    "spawning_effect": float(np.log(0.046 / 0.177)),
    "lake_sd_fish": 0.12,
    "lake_sd_year": 0.09,
    "lake_process_sd": 16.0,
    "lake_measurement_sd": 21.5,
}
TREND = -0.26
# Formulas that use these names get fish-level covariates; any other name is a yearly series.
_TRAITS = {"sex": ("female", "male"), "origin": ("stocked", "wild")}
_FEWEST_FISH, _RIVERLESS_SHARE, _COMPARED_SHARE = 30, 0.1, 0.1
DEMO = {
    "model": "biphasic",
    "screen": {"river": ["temperature", "discharge"]},
    "simulate": {"fish": 300, "years": 20, "first_year": 1981, "effects": {"river:temperature": 3.5}},
}
EFFORT = ("years", "fish")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    plan, rng = config.simulate, np.random.default_rng(seed)
    if not _FEWEST_FISH <= plan.fish <= MAX_FISH:
        raise ConfigError(f"simulate.fish is {plan.fish:,}. Give from {_FEWEST_FISH} to {MAX_FISH:,}.")
    # Life histories are the same for every seed, so that repeated studies share one compiled model.
    fixed = np.random.default_rng(0)
    frames = {"fish": _lives(plan, [name for name in _TRAITS if name in variables], fixed)}
    if series := set(variables) - {*_TRAITS, *RING_COLUMNS, *RING_TERMS}:
        years = range(plan.first_year, frames["fish"]["year"].max())
        yearly = plan.model_copy(update={"covariates": dict.fromkeys(plan.covariates, "year")})
        frames["covariates"] = synthetic.covariates(yearly, series, ["all"], years, rng).drop(columns="site")
    config = config.model_copy(update={"data": Data(), "covariates": {}})
    design = BiphasicDesign(model, config, open_sources(config, frames, Path(), model.tables, variables))
    analysis, masks = BiphasicAnalysis(design), synthetic.switches(plan, design.rates.values())
    target, joint = Target(analysis.problem).with_data(masks), analysis.joint
    truth = synthetic.true_values(
        _with_trend(plan, design), joint.variables, design.rates.values(), design.priors, PAPER
    )
    drawn = joint.distribution(target.data).sample(**as_tensors(truth), seed=next_seed(rng))._asdict()
    lengths = drawn.pop("rings").numpy()[analysis.problem.data["is_read"] > 0]
    if not (lengths.max() < MAX_LENGTH_MM and np.mean(lengths < 1) < 0.01):
        raise ConfigError(f"[simulate] gives lengths outside 1 to {MAX_LENGTH_MM} mm. Use milder values.")
    values = {name: value.numpy()[None] for name, value in drawn.items()}
    draws, quantities = with_effects(
        values | dict(analysis.derive(target, values, rng)), analysis.quantities, design.rates, masks
    )

    fish = frames["fish"].assign(length_mm=lengths.round().clip(1).astype(int))
    for name, (first, second, errors) in COMPARISONS.items():
        rings = fish.sample(int(np.ceil(_COMPARED_SHARE * plan.fish)) + 40, random_state=rng)
        sd = rings["phase"].map(lambda phase: float(truth[f"{phase}_measurement_sd"]))
        readings = {
            first: rng.normal(rings["length_mm"], sd),
            second: rng.normal(rings["length_mm"], sd * (errors - 1)),
        }
        frames[name] = pd.DataFrame(
            {"phase": rings["phase"].to_numpy()} | {k: v.round().clip(1) for k, v in readings.items()}
        )
    # A scale that grew in place of a lost one has no river rings, and so gives no age.
    regrown = fish["fish"].isin(fixed.choice(design.fish, int(_RIVERLESS_SHARE * plan.fish), replace=False))
    fish = fish.assign(age=fish["age"].astype("Int64").mask(regrown))[~regrown | (fish["phase"] == "lake")]
    return frames | {"fish": fish.reset_index(drop=True), "truth": truth_table(draws, quantities)}


def _with_trend(plan: Simulation, design: BiphasicDesign) -> Simulation:
    """The trend is set in mm a year, and the model's effect is per sd of the years."""
    river, truth = design.rates["river"], dict(plan.truth)
    if not any(term.label == "year" for term in river.terms) or "river:year" in plan.effects:
        return plan
    effect = float(np.mean(truth.pop("river_growth_trend", TREND))) * river.grid.frame["year"].std(ddof=0)
    return plan.model_copy(update={"truth": truth, "effects": {"river:year": effect} | plan.effects})


def _lives(plan: Simulation, traits: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Fish hatch in each of the plan's years, spawn every other year once mature, and are caught on a run.

    The lengths only hold places.
    """
    count = plan.fish
    hatched = plan.first_year + np.arange(count) * plan.years // count
    smolt = rng.choice([3, 4, 5], count, p=[0.2, 0.55, 0.25])
    mature = smolt + rng.choice([2, 3, 4], count, p=[0.3, 0.5, 0.2])
    last = mature + 2 * rng.choice(4, count, p=[0.65, 0.22, 0.1, 0.03])
    fish = np.repeat(np.arange(count), last)
    age = np.arange(len(fish)) - (np.cumsum(last) - last)[fish] + 1
    columns = {
        "fish": np.array([f"F{number + 1:0{len(str(count))}}" for number in range(count)])[fish],
        "age": age,
        "year": hatched[fish] + age,
        "phase": np.where(age <= smolt[fish], "river", "lake"),
        "length_mm": 60 * age,
        "spawning": ((age >= mature[fish]) & ((age - mature[fish]) % 2 == 0)).astype(int),
    }
    return pd.DataFrame(columns | {name: rng.choice(_TRAITS[name], count)[fish] for name in traits})
