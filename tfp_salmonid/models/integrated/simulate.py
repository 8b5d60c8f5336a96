"""A study simulated fish by fish, under the model's own rates, and written as a crew would record it."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from tfp_salmonid.age_structure import simulation
from tfp_salmonid.age_structure.arrays import build_arrays
from tfp_salmonid.backend import as_tensors, tf, uncompiled
from tfp_salmonid.config import Config, ConfigError, Simulation, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.integrated.analysis import IntegratedAnalysis
from tfp_salmonid.models.integrated.arrays import own_arrays
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.model import Occasions
from tfp_salmonid.models.integrated.options import FOLLOWED_AGES, Options
from tfp_salmonid.models.integrated.tags import recaptures
from tfp_salmonid.results.estimates import truth_table

_SEASONS, _TAGGED_FROM_MM, _FIRST_TAGGED_AGE = 2, 100.0, 1
_TRUTH: dict[str, Any] = simulation.TRUTH | {
    "typical_recruitment": 0.15,
    "recruitment_sd_site": 0.3,
    "recruitment_sd_site_year": 0.5,
    "typical_survival": [0.55, 0.5, 0.5, 0.45, 0.4],
    "survival_sd_site": 0.1,
    "survival_sd_site_year": 0.15,
    "typical_growth": 1.6,
    "growth_sd_site": 0.1,
    "growth_sd_site_year": 0.08,
    "typical_immigration": 0.15,
    "typical_availability": 0.95,
    "typical_early_fry": 0.1,
    "outlier_share": 1e-5,
    "growth_tails": 8.0,
}
DEMO = {
    "model": "integrated",
    "options": {"min_tag_length_mm": _TAGGED_FROM_MM},
    "screen": {"survival": ["low_flow"], "recruitment": ["flood_days"]},
    "simulate": {
        "sites": 1,
        "years": 12,
        "seasons": 2,
        "area_m2": 800,
        "effects": {"recruitment:flood_days": -0.7},
        "truth": {"recruitment_sd_site_year": 0.3},
    },
}
EFFORT = ("sites", "years", "passes")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    config, names = simulation.with_true_ages(config), set(variables) - {"site", "year", *IntegratedDesign.own_terms}
    options, rng = validate(Options, config.options, "options"), np.random.default_rng(seed)
    tables = simulation.empty_tables(config, options, _surveys(config.simulate, options, rng), names, rng)

    def arrays(design: IntegratedDesign) -> dict[str, np.ndarray]:
        return build_arrays(design) | own_arrays(design, _FIRST_TAGGED_AGE) | {"usual_eggs": usual_eggs}

    # Recruitment's curve is centred on about as many eggs as the typical recruits would lay.
    recruits = np.mean(config.simulate.truth.get("typical_recruitment", _TRUTH["typical_recruitment"]))
    usual_eggs = np.full(config.simulate.sites, recruits * options.eggs_at_200_mm / 5)
    design_with = partial(IntegratedDesign, model, config, tables, tags=True)
    design, data, drawn, masks = simulation.draw_rates(config, options, design_with, arrays, _TRUTH, rng)
    joint, tensors = design.joint(), as_tensors(data)
    occasions = joint.occasions(joint.population(drawn, tensors), drawn, tensors)
    rates = joint.tag_rates(occasions, drawn, tensors)
    least = _TAGGED_FROM_MM if options.min_tag_length_mm is None else options.min_tag_length_mm
    present = pd.concat([_site(design, occasions, rates, site, least, rng) for site in range(len(design.sites))])
    fish = present[present["pass"] > 0].reset_index(drop=True)
    if fish.empty:
        raise ConfigError("[simulate] gives no fish. Raise area_m2.")

    analysis = IntegratedAnalysis(design, data, [])
    values = {name: value.numpy()[None] for name, value in drawn.items()}
    counts = np.zeros((1, len(design.surveys), design.options.components))
    np.add.at(counts[0], (present["survey"], present["age"]), 1)
    with uncompiled():
        state = analysis.each_draw(analysis.state, Target(replace(analysis.problem, uses_float32=False)), values)
    derived = analysis.from_state(state, values, counts, data, rng)
    draws, quantities = with_effects({**values, **derived}, analysis.quantities, design.rates, masks)
    frames = simulation.as_recorded(config, options, fish, tables, bool(names), rng)
    return frames | {"truth": truth_table(draws, quantities)}


def _surveys(plan: Simulation, options: Options, rng: np.random.Generator) -> pd.DataFrame:
    """The last of a year is in autumn, and the others are spread evenly back toward spring."""
    seasons = plan.seasons if "seasons" in plan.model_fields_set else _SEASONS
    last = synthetic.surveys(plan, simulation.last_survey_day(options), rng)
    apart = pd.Timedelta(days=min(90, 240 // seasons))
    every = pd.concat([last.assign(date=last["date"] - earlier * apart) for earlier in range(seasons)])
    return every.sort_values(["site", "date"], ignore_index=True).assign(row=lambda table: table.index)


def _site(
    design: IntegratedDesign,
    occasions: Occasions,
    rates: recaptures.TagRates,
    site: int,
    least: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Every fish that was there at each survey. Its `pass` is 0 if it was missed, and its tag empty if it has none."""
    followed = recaptures.cohort_lengths(rates, rates.log_followed)
    own = tf.nest.map_structure(lambda cells: cells[site].numpy(), (occasions, followed))
    (now, lengths), ranks, power = own, rates.ranks, float(recaptures.power_of(rates)[0, 0]) or 1e-3
    surveys, intervals = design.survey_at()[site].ravel(), design.seasons.intervals[site].ravel()
    area, oldest, seasons = design.area[design.site_of == site][0], design.options.components - 1, design.seasons.count
    age, rank, tag, expected, rows = np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros(oldest + 1), []
    decline = design.joint().passes(occasions.survey, design.catch[0, :, 0]).decline
    declines = np.zeros((len(surveys), design.catch.shape[1])) + (0 if decline is None else decline[site].numpy())
    first, tags = np.flatnonzero(surveys >= 0)[0], 0
    for t in range(first, len(surveys)):
        before, wanted = lengths.log_length[t - 1, age], area * np.exp(now.log_density[t])
        if t % seasons == 0:
            age = (age + 1).clip(max=oldest + FOLLOWED_AGES)
            expected = np.bincount(np.arange(1, oldest + 2).clip(max=oldest), expected)
        # Fry have numbers of their own in each season, which may fall faster than their survival would have them.
        survival = np.minimum(np.exp(now.log_survival[t]), wanted / expected.clip(1e-300))
        lives = rng.random(len(age)) < survival[age.clip(max=oldest)]
        mean, variance = ranks.next(rank, tf.constant(lengths.log_length[t, age] - before), intervals[t])
        freedom = float(ranks.tails) + 2
        rank = np.asarray(mean + rng.standard_t(freedom, len(age)) * np.sqrt(variance * (freedom - 2) / freedom))
        tag = tag * (rng.random(len(tag)) < np.exp(-float(rates.loss) * intervals[t]))
        new = np.repeat(np.arange(oldest + 1), rng.poisson((wanted - expected * survival).clip(0)))
        age, rank = np.append(age[lives], new), np.append(rank[lives], rng.standard_normal(len(new)))
        tag, expected = np.append(tag[lives], 0 * new), wanted

        scaled = (1 + power * (lengths.mean[t, age] + rank / lengths.inverse_sd[t, age])).clip(1e-6)
        length = (100 * scaled ** (1 / power)).round().clip(10, 2000)
        first_pass = expit(now.survey.capture[t] + now.survey.capture_slope[t] * (length - 100) / 1000)
        left = np.cumprod(1 - first_pass[:, None] / (1 + declines[t]), axis=1)
        number = 1 + (rng.random((len(age), 1)) < left).sum(axis=1)
        is_available = rng.random(len(age)) < np.exp(now.log_availability[t])
        number *= is_available & (number <= design.surveys["passes"].iloc[surveys[t]])
        is_tagged_now = (number > 0) & (tag == 0) & (length >= least)
        tag[is_tagged_now], tags = tags + 1 + np.arange(is_tagged_now.sum()), tags + is_tagged_now.sum()
        names = np.where(tag > 0, np.char.add(f"{design.sites[site]}-", tag.astype(str)), "")
        columns = {"survey": surveys[t], "pass": number, "length_mm": length.astype(int)}
        rows.append(pd.DataFrame(columns | {"age": age.clip(max=oldest), "tag": names}))
    return pd.concat(rows)
