"""The true rates of a simulated study, and its tables other than the fish."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import arrays
from tfp_salmonid.age_structure.options import Options
from tfp_salmonid.age_structure.population import pooled
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.formulas.nodes import draw_priors

MAX_FISH = 5_000_000
# The paper's estimates where it gives them (section 3.2), and ordinary values elsewhere.
TRUTH: dict[str, float | list[float]] = {
    "growth_exponent": 0.525,
    "l_inf": 450.0,
    "outlier_share": 0.0005,
    "typical_growth": 2.0,
    "growth_sd_site": 0.2,
    "growth_sd_site_year": 0.12,
    "growth_sd_site_age": 0.08,
    "growth_sd_site_year_age": 0.08,
    "typical_recruitment": 0.077,
    "recruitment_sd_site": 0.7,
    "recruitment_sd_site_year": 1.2,
    "typical_survival": [0.69, 0.46, 0.21, 0.15],
    "survival_sd_site_year": [0.76, 0.65, 0.72, 0.5],
    "survival_sd_site": 0.2,
    "fry_length_sd_site_year": 0.02,
    "typical_capture": 0.6,
    "capture_decline": 0.1,
    "typical_capture_slope": 4.0,
    "capture_sd_site_year": 0.2,
}
FISH_TYPES = dict.fromkeys(("length_mm", "weight_g", "age", "cohort"), float) | dict.fromkeys(
    ("pass", "count", "survey"), int
)


class Simulated(NamedTuple):
    """`design` has no fish yet. `masks` turn on the terms that are true."""

    design: Any
    data: dict[str, np.ndarray]
    values: Tensors
    masks: dict[str, np.ndarray]


def last_survey_day(options: Options) -> int:
    return min(max(245, options.emergence_day + 60), 345)


def with_true_ages(config: Config) -> Config:
    """The fish are the paper's brown trout, unless the config names others."""
    options = {"species": "brown_trout"} | config.options | {"known_ages": "age", "ageing_error": 0.0}
    return config.model_copy(update={"covariates": {}, "options": options})


def empty_tables(
    config: Config, options: Options, surveys: pd.DataFrame, names: Collection[str], rng: np.random.Generator
) -> Tables:
    """`names` are the covariates."""
    plan = config.simulate
    sites, years = surveys["site"].unique(), range(plan.first_year - options.ages + 1, plan.first_year + plan.years)
    return Tables(
        pd.DataFrame(columns=list(FISH_TYPES)).astype(FISH_TYPES),
        surveys,
        environment=synthetic.temperatures(sites, years, rng),
        covariates=synthetic.covariates(plan, names, sites, years, rng),
    )


def draw_rates(
    config: Config,
    options: Options,
    design_with: Callable[[LengthClasses], Any],
    build_arrays: Callable[[Any], dict[str, np.ndarray]],
    defaults: Mapping[str, float | list[float]],
    rng: np.random.Generator,
) -> Simulated:
    plan, width = config.simulate, round(options.class_width_mm)

    def classes_up_to(top: float) -> LengthClasses:
        lowest = max(options.emergence_length_mm // width - 1, 0)
        return LengthClasses(np.arange(lowest, top // width + 4) * width, width, 1)

    # A first pass, with no screened or density-dependent terms, draws the random effects and sizes the classes.
    design = design_with(classes_up_to(options.emergence_length_mm))
    joint, options = design.joint(), design.options
    # A list by age need not go on to the plus group.
    lists = {name: value for name, value in plan.truth.items() if "survival" in name and isinstance(value, list)}
    longer = {name: [*value, value[-1]] for name, value in lists.items() if len(value) == options.survival_ages - 1}
    plan = plan.model_copy(update={"truth": plan.truth | longer})
    truth = synthetic.true_values(plan, joint.variables, design.rates.values(), design.priors, defaults)
    masks = synthetic.switches(plan, design.rates.values())
    data = build_arrays(design) | arrays.state_scales(*np.ones((2, 1, options.groups)))
    data = as_tensors(data | {name: 0 * mask if name.endswith("_mask") else mask for name, mask in masks.items()})
    drawn = draw_priors(joint.priors(tf.float64), as_tensors(truth), next_seed(rng))
    plain = joint.unpack(joint.at_surveys(joint.population(drawn, data), drawn, data))
    length, log_density = (part.numpy() for part in pooled(tf.exp(plain.log_length), plain.log_density, options.groups))
    density = np.exp(log_density)
    if not (length.max() < 1500 and (density.sum(axis=1) * design.area).sum() < MAX_FISH):
        raise ConfigError(f"[simulate] would give fish over 1.5 m, or over {MAX_FISH:,} of them. Use smaller values.")
    design = design_with(classes_up_to(1.3 * length.max()))
    return Simulated(design, build_arrays(design) | arrays.state_scales(length, density) | masks, drawn, masks)


def as_recorded(
    config: Config, options: Options, fish: pd.DataFrame, tables: Tables, has_covariates: bool, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """A crew's tables, from `fish` that have a `survey` and their true ages."""
    share = config.simulate.aged_share
    fish = (
        tables.surveys[["site", "date"]].iloc[fish["survey"]].reset_index(drop=True).join(fish.drop(columns="survey"))
    )
    if options.ageing_error:
        fish["age"] = rng.multinomial(1, options.misreading()[fish["age"]]).argmax(axis=1)
    fish["age"] = fish["age"].astype("Int64").where(rng.random(len(fish)) < share)
    fish["species"] = options.species
    frames = {
        "fish": fish if share else fish.drop(columns="age"),
        "surveys": tables.surveys[["site", "date", "passes", "area_m2"]],
        "environment": tables.environment,
        "covariates": tables.covariates if has_covariates else None,
    }
    return {name: frame for name, frame in frames.items() if frame is not None}
