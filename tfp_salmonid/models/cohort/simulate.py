"""A whole study drawn from the joint distribution, written as a crew would record it."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import arrays, simulation
from tfp_salmonid.age_structure.analysis import AgeAnalysis
from tfp_salmonid.age_structure.options import Options
from tfp_salmonid.age_structure.simulation import MAX_FISH
from tfp_salmonid.backend import as_tensors, tf, uncompiled
from tfp_salmonid.config import Config, ConfigError, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.cohort.data import CohortDesign
from tfp_salmonid.results.estimates import truth_table

DEMO = {
    "model": "cohort",
    "formulas": {"recruitment": ". + gravel"},
    "screen": {"growth": ["flow", "macrophytes"], "recruitment": ["flood_days"]},
    "simulate": {
        "sites": 4,
        "years": 10,
        "passes": 3,
        "effects": {"growth:flow": 0.15, "recruitment:flood_days": -0.7, "recruitment:gravel": 0.4},
        "covariates": {"gravel": "site"},
        "reaches": 150,
        # A steadier stream than the paper's. Where year classes vary so much, older ages can swap, and HMC is slow.
        "truth": {
            "typical_recruitment": 0.2,
            "growth_sd_site_year": 0.08,
            "recruitment_sd_site_year": 0.5,
            "survival_sd_site_year": 0.3,
        },
    },
}
EFFORT = ("sites", "years", "passes")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    config, names = simulation.with_true_ages(config), set(variables) - {"site", "year", *CohortDesign.own_terms}
    options, rng = validate(Options, config.options, "options"), np.random.default_rng(seed)
    surveys = synthetic.surveys(config.simulate, simulation.last_survey_day(options), rng)
    tables = simulation.empty_tables(config, options, surveys, names, rng)
    design, data, drawn, masks = simulation.draw_rates(
        config, options, partial(CohortDesign, model, config, tables), arrays.build_arrays, simulation.TRUTH, rng
    )
    joint, tensors, width = design.joint(), as_tensors(data), design.classes.width
    # The joint's last node alone: sampling the whole would first trace it, which takes many seconds.
    predictors = joint.predictors(drawn, tensors)
    catch = joint.observations(predictors, tensors)["catch"].sample(seed=next_seed(rng)).numpy()[..., :-1]
    if not 0 < catch.sum() < MAX_FISH:
        raise ConfigError(
            f"[simulate] gives {catch.sum():,.0f} fish; the limits are 1 and {MAX_FISH:,}. Change area_m2."
        )
    millimetres = LengthClasses(np.arange(design.classes.lower[0], design.classes.lower[-1] + width), 1, 1)
    survey = joint.unpack(predictors)
    by_millimetre = joint.fish_by_age(survey, tensors | {"edges": tf.constant(millimetres.edges)}).numpy()
    fish = _individuals(catch.astype(int), by_millimetre, millimetres.lower, rng)

    # With every age known, the recovered abundance is the true one.
    recorded = replace(tables, fish=fish.reindex(columns=list(simulation.FISH_TYPES)).assign(count=1))
    analysis = AgeAnalysis(CohortDesign(model, config, recorded, design.classes), data, [])
    values = {name: value.numpy()[None] for name, value in drawn.items()}
    with uncompiled():
        derived = analysis.derive(Target(analysis.problem), values, rng)
    draws, quantities = with_effects({**values, **derived}, analysis.quantities, design.rates, masks)
    frames = simulation.as_recorded(config, options, fish, tables, bool(names), rng)
    return frames | {"truth": truth_table(draws, quantities)}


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
