"""A whole study drawn from the model, written as a crew would record it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.config import Config, ConfigError, Data, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.data.tables import SURVEY_TABLES
from tfp_salmonid.formulas.nodes import draw_priors
from tfp_salmonid.models.length_at_age.analysis import LengthAnalysis
from tfp_salmonid.models.length_at_age.competitors import members, species_of
from tfp_salmonid.models.length_at_age.curve import typical_lengths
from tfp_salmonid.models.length_at_age.data import LengthDesign
from tfp_salmonid.models.length_at_age.options import OWN_COLUMNS, Options
from tfp_salmonid.results.estimates import truth_table

# The paper's curve, a standard one that is close to it, and ordinary values elsewhere.
_CURVES = {"marsh": (347.61, 0.14, -2.27), "von_bertalanffy": (365.0, 0.55, 0.2)}
_AGES, _SURVIVAL, _CAPTURE, _LOG_SD, _COMPETITORS_PER_SURVEY = 6, 0.55, 0.6, 0.5, 60
DEMO = {
    "model": "length_at_age",
    "options": {"ages": 5},
    "screen": {"juvenile": ["temperature", "high_flow"], "adult": ["temperature", "low_flow"]},
    "simulate": {
        "sites": 4,
        "years": 12,
        "fish": 3000,
        "effects": {"juvenile:temperature": 0.05, "adult:low_flow": -0.15},
    },
}
EFFORT = ("sites", "years", "fish")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    plan, options, rng = config.simulate, validate(Options, config.options, "options"), np.random.default_rng(seed)
    ages = options.ages or _AGES
    settings = config.options | {"ages": ages, "drop_recaptures": False}
    config = config.model_copy(update={"data": Data(), "covariates": {}, "options": settings})
    surveys = synthetic.surveys(plan, 262, rng)
    names = set(variables) - {*OWN_COLUMNS, *map(fold, config.competitors)}
    present = _population(config, len(surveys), ages, rng)
    fish = _fished(present, plan.passes, rng)
    frames = {
        "fish": surveys[["site", "date"]].iloc[fish["survey"]].reset_index(drop=True).join(fish.drop(columns="survey")),
        "surveys": surveys[["site", "date", "passes", "area_m2"]],
    }
    if names:
        frames["covariates"] = synthetic.covariates(plan, names, *synthetic.sites_and_years(plan), rng)
    if fish["age"].nunique() < 2:
        raise ConfigError("[simulate] caught fish of fewer than two ages. Raise simulate.fish.")

    # The design needs to know which fish were caught, but not yet their lengths.
    unmeasured = frames | {"fish": frames["fish"].fillna({"length_mm": 100.0})}
    design = LengthDesign(model, config, open_sources(config, unmeasured, Path(), SURVEY_TABLES, variables))
    design.competitor_abundance = _true_abundance(config, design, present)
    analysis = LengthAnalysis(design)
    defaults: dict[str, float | list[float]] = dict(zip(("l_inf", "k", "t0"), _CURVES[options.increment], strict=True))
    drawable = [variable for variable in analysis.joint.variables if variable.name != "competitor_error"]
    truth = synthetic.true_values(plan, drawable, design.rates.values(), design.priors, defaults)
    masks = synthetic.switches(plan, design.rates.values())
    data = as_tensors({**analysis.problem.data, **masks})
    priors = analysis.joint.priors(tf.float64)
    drawn = dict(draw_priors(priors, as_tensors(truth), next_seed(rng)))
    length = analysis.joint.mean_length(drawn, data).numpy()
    if not (length.min() > 10 and length.max() < 1500):
        raise ConfigError("[simulate] would give mean lengths under 10 mm or over 1.5 m. Use other values.")

    unit, age = design.surveys.index.get_indexer(design.fish["survey"]), design.fish["age"].to_numpy()
    lengths = rng.normal(
        length[design.site_of[unit], design.year_of[unit], age], np.resize(truth["length_sd"], ages)[age]
    )
    frames["fish"].loc[design.fish.index, "length_mm"] = lengths.round().clip(1)
    frames["fish"] = frames["fish"].astype({"length_mm": int, "age": "Int64"})
    if options.drop_recaptures:
        frames["fish"]["tag"] = frames["fish"].index + 1
    on_time = {**data, "lateness": 0 * data["lateness"]}
    derived = {
        "typical_length": typical_lengths(truth["l_inf"], truth["k"], truth["t0"], ages, options.increment),
        "mean_length": length,
        "yearly_length": analysis.joint.mean_length(drawn, on_time).numpy().mean(axis=0),
    }
    values = {name: np.asarray(value)[None] for name, value in (drawn | derived).items()}
    return frames | {"truth": truth_table(*with_effects(values, analysis.quantities, design.rates, masks))}


def _population(config: Config, surveys: int, ages: int, rng: np.random.Generator) -> pd.DataFrame:
    """Fish `present` at each survey: the aged species by age, and unaged fish for the other competitors."""
    plan, classes = config.simulate, config.competitors
    own = next((species_of(kind)[0] for kind in classes.values() if kind.ages and kind.species), "grayling")
    shares = _SURVIVAL ** np.arange(ages)
    means = plan.fish / surveys / (1 - (1 - _CAPTURE) ** plan.passes) * shares / shares.sum()
    kinds: list[tuple] = [(own, age, np.nan, mean) for age, mean in enumerate(means)]
    for name, kind in classes.items():
        is_own = not kind.species or fold(own) in map(fold, species_of(kind))
        if (kind.min_length_mm or kind.max_length_mm) if is_own else kind.ages:
            raise ConfigError(
                f"competitors.{name} cannot be simulated. Class the aged species ({own}) by ages, and others by length."
            )
        if not is_own:
            low = kind.min_length_mm or 0
            length = (low + (kind.max_length_mm or low + 200)) // 2
            kinds.append((species_of(kind)[0], np.nan, length, _COMPETITORS_PER_SURVEY))
    table = pd.DataFrame({"survey": range(surveys)}).merge(
        pd.DataFrame(kinds, columns=["species", "age", "length_mm", "present"]), how="cross"
    )
    return table.assign(present=rng.poisson(table["present"] * rng.lognormal(-(_LOG_SD**2) / 2, _LOG_SD, len(table))))


def _fished(present: pd.DataFrame, passes: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each fish caught."""
    shares = _CAPTURE * (1 - _CAPTURE) ** np.arange(passes)
    catch = rng.multinomial(present["present"], [*shares, 1 - shares.sum()])[:, :-1]
    row, number = np.divmod(np.repeat(np.arange(catch.size), catch.ravel()), passes)
    return present.drop(columns="present").iloc[row].assign(**{"pass": number + 1}).reset_index(drop=True)


def _true_abundance(config: Config, design: LengthDesign, present: pd.DataFrame) -> np.ndarray | None:
    if design.competitors is None:
        return None
    classes = {fold(name): kind for name, kind in config.competitors.items()}
    totals = [
        np.bincount(present["survey"], present["present"] * members(classes[name], present)[0])
        for name in design.competitors.names
    ]
    return np.stack(totals, axis=-1)[None, design.competitors.surveys["row"]]
