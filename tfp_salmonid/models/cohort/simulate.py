"""A whole study drawn from the joint distribution, written as a crew would record it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import arrays
from tfp_salmonid.age_structure.analysis import AgeAnalysis
from tfp_salmonid.age_structure.options import Options
from tfp_salmonid.age_structure.population import pooled
from tfp_salmonid.backend import as_tensors, tf, uncompiled
from tfp_salmonid.config import Config, ConfigError, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.linear import draw_priors
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.inference.target import Target
from tfp_salmonid.models.cohort.data import Design
from tfp_salmonid.results.estimates import truth_table

MAX_FISH = 5_000_000
# The paper's estimates where it gives them (section 3.2), and ordinary values elsewhere.
_TRUTH: dict[str, float | list[float]] = {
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
    "typical_capture_slope": 4.0,
}
_FISH_TYPES = dict.fromkeys(("length_mm", "weight_g", "age", "cohort"), float) | dict.fromkeys(
    ("pass", "count", "survey"), int
)
DEMO = {
    "model": "cohort",
    "screen": {"growth": ["flow", "macrophytes"], "recruitment": ["flood_days"]},
    "simulate": {
        "sites": 4,
        "years": 10,
        "passes": 3,
        "effects": {"growth:flow": 0.15, "recruitment:flood_days": -0.7},
        "truth": {"typical_recruitment": 0.2, "growth_sd_site_year": 0.08, "recruitment_sd_site_year": 0.5},
    },
}
EFFORT = ("sites", "years", "passes")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    plan, options, rng = config.simulate, validate(Options, config.options, "options"), np.random.default_rng(seed)
    config = config.model_copy(
        update={"covariates": {}, "options": config.options | {"known_ages": "age", "ageing_error": 0.0}}
    )
    surveys = synthetic.surveys(plan, min(max(245, options.emergence_day + 60), 345), rng)
    sites, years = surveys["site"].unique(), range(plan.first_year - options.ages + 1, plan.first_year + plan.years)
    names = set(variables) - {"site", "year", "age", "density", "mean_length"}
    tables = Tables(
        pd.DataFrame(columns=list(_FISH_TYPES)).astype(_FISH_TYPES),
        surveys,
        synthetic.temperatures(sites, years, rng),
        synthetic.covariates(plan, names, sites, years, rng),
    )
    width = round(options.class_width_mm)

    def classes_up_to(top: float) -> LengthClasses:
        return LengthClasses(
            np.arange(max(options.emergence_length_mm // width - 1, 0), top // width + 4) * width, width, 1
        )

    # A first pass, with no screened or density-dependent terms, draws the random effects and sizes the classes.
    design = Design(model, config, tables, classes_up_to(options.emergence_length_mm))
    joint = design.joint()
    # A list by age need not go on to the plus group.
    lists = {name: value for name, value in plan.truth.items() if "survival" in name and isinstance(value, list)}
    longer = {name: [*value, value[-1]] for name, value in lists.items() if len(value) == options.survival_ages - 1}
    plan = plan.model_copy(update={"truth": plan.truth | longer})
    truth = synthetic.true_values(plan, joint.variables, design.rates.values(), design.priors, _TRUTH)
    masks = synthetic.switches(plan, design.rates.values())
    data = arrays.build_arrays(design) | arrays.state_scales(*np.ones((2, 1, options.groups)))
    data = as_tensors(data | {name: 0 * mask if name.endswith("_mask") else mask for name, mask in masks.items()})
    drawn = draw_priors(joint.priors(tf.float64), as_tensors(truth), _seed(rng))
    plain = joint.unpack(joint.predictors(drawn, data))
    length, log_density = (part.numpy() for part in pooled(tf.exp(plain.log_length), plain.log_density, options.groups))
    density = np.exp(log_density)
    if not (length.max() < 1500 and (density.sum(axis=1) * design.area).sum() < MAX_FISH):
        raise ConfigError(f"[simulate] would give fish over 1.5 m, or over {MAX_FISH:,} of them. Use smaller values.")

    design = Design(model, config, tables, classes_up_to(1.3 * length.max()))
    data = arrays.build_arrays(design) | arrays.state_scales(length, density) | masks
    tensors = as_tensors(data)
    # The joint's last node alone: sampling the whole would first trace it, which takes many seconds.
    predictors = joint.predictors(drawn, tensors)
    catch = joint.observations(predictors, tensors)["catch"].sample(seed=_seed(rng)).numpy()[..., :-1]
    if not 0 < catch.sum() < MAX_FISH:
        raise ConfigError(
            f"[simulate] gives {catch.sum():,.0f} fish; the limits are 1 and {MAX_FISH:,}. Change area_m2."
        )
    millimetres = LengthClasses(np.arange(design.classes.lower[0], design.classes.lower[-1] + width), 1, 1)
    survey = joint.unpack(predictors)
    by_millimetre = joint.fish_by_age(survey, tensors | {"edges": tf.constant(millimetres.edges)}).numpy()
    fish = _individuals(catch.astype(int), by_millimetre, millimetres.lower, rng)

    # With every age known, the recovered abundance is the true one.
    recorded = replace(tables, fish=fish.reindex(columns=list(_FISH_TYPES)).assign(count=1))
    analysis = AgeAnalysis(Design(model, config, recorded, design.classes), data, [])
    values = {name: value.numpy()[None] for name, value in drawn.items()}
    with uncompiled():
        derived = analysis.derive(Target(analysis.problem), values, rng)
    draws, quantities = with_effects({**values, **derived}, analysis.quantities, design.rates, masks)

    fish = surveys[["site", "date"]].iloc[fish.pop("survey")].reset_index(drop=True).join(fish)
    if options.ageing_error:
        fish["age"] = rng.multinomial(1, options.misreading()[fish["age"]]).argmax(axis=1)
    fish["age"] = fish["age"].astype("Int64").where(rng.random(len(fish)) < plan.aged_share)
    frames = {
        "fish": fish if plan.aged_share else fish.drop(columns="age"),
        "surveys": surveys[["site", "date", "passes", "area_m2"]],
        "environment": tables.environment,
        "covariates": tables.covariates if names else None,
        "truth": truth_table(draws, quantities),
    }
    return {name: frame for name, frame in frames.items() if frame is not None}


def _seed(rng: np.random.Generator) -> tuple[int, int]:
    return int(rng.integers(2**31 - 1)), 0


def _individuals(
    catch: np.ndarray, expected: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Give each fish in `catch` [survey, pass, class] an age and a length, from `expected` [survey, age, mm]."""
    surveys, ages, _ = expected.shape
    within = expected.reshape(surveys, ages, catch.shape[-1], -1).transpose(0, 2, 1, 3)
    width, cells = within.shape[-1], np.nonzero(catch)
    weights = within[cells[0], cells[2]].reshape(len(cells[0]), -1)
    counts = rng.multinomial(catch[cells], weights / weights.sum(axis=1, keepdims=True))
    cell, kind = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    survey, number, size = (index[cell] for index in cells)
    length = lengths[size * width + kind % width].clip(1).astype(int)
    return pd.DataFrame({"survey": survey, "pass": number + 1, "length_mm": length, "age": kind // width})
