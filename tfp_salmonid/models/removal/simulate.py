"""A study drawn from the model, fish by fish, and written as a crew would record it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config, ConfigError, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.models.removal import arrays, quantities
from tfp_salmonid.models.removal.data import MAX_CELLS, RemovalDesign
from tfp_salmonid.models.removal.options import Options
from tfp_salmonid.results.estimates import truth_table

MAX_FISH, _SHORTEST_MM = 2_000_000, 15
_BOUNDS = (0, 100, 150, 250, 330, 400, 460, 520, 580)
# Table 6 of the paper, and its field estimates for weights.
_TRUTH: dict[str, float | list[float]] = {
    "typical_density": 1.0,
    "typical_share": [0.5, 0.3, 0.2, 0.1],
    "typical_centre": 0.5,
    "typical_width": [10, 20, 30],
    "typical_capture": 0.6225,
    "typical_capture_slope": 5.0,
    "capture_decline": 0.1,
    "decline_shape": 0.9,
    "outlier_share": 0.0005,
    "typical_condition": 9.9,
    "typical_weight_exponent": 3.06,
    "typical_weight_spread": 0.069,
    "density_sd_survey": 0.141,
    "density_sd_site": 0.2,
    **{f"{rate}_sd_survey": 0.316 for rate in ("share", "centre", "width", "capture")},
}
DEMO = {
    "model": "removal",
    "screen": {"density": ["flow", "cover"]},
    "simulate": {
        "sites": 4,
        "years": 5,
        "passes": 3,
        "area_m2": 300,
        "effects": {"density:cover": 0.4},
        "truth": {"typical_density": 0.5},
    },
}
EFFORT = ("sites", "years", "passes")


def simulate_study(
    model: type[Model], config: Config, variables: Collection[str], seed: int
) -> dict[str, pd.DataFrame]:
    plan, options, rng = config.simulate, validate(Options, config.options, "options"), np.random.default_rng(seed)
    surveys = synthetic.surveys(plan, 245, rng).assign(area_m2=plan.area_m2)
    names = set(variables) - {"site", "year", "survey", "component", "group"}
    covariates = synthetic.covariates(plan, names, *synthetic.sites_and_years(plan), rng)
    design, groups = _empty_design(model, config, options, Tables(pd.DataFrame(), surveys, covariates=covariates))
    joint, rates = design.joint(), design.rates.values()
    masks = synthetic.switches(plan, rates)
    data = as_tensors(arrays.build_arrays(design) | masks)
    truth = synthetic.true_values(plan, joint.variables, rates, design.priors, _TRUTH)
    drawn = joint.distribution(data).sample(**as_tensors(truth), seed=next_seed(rng))._asdict()
    values = {variable.name: drawn[variable.name].numpy()[None] for variable in joint.variables}
    state = {name: part.numpy() for name, part in joint.state(as_tensors(values), data).items()}
    if not state["fish"].sum() < MAX_FISH:
        raise ConfigError(f"[simulate] would give over {MAX_FISH:,} fish. Use a smaller area_m2 or density.")

    present, caught = rng.poisson(state["fish"]), state["caught"][0].swapaxes(1, 2)
    catch = rng.multinomial(present[0].sum(axis=1), np.pad(caught, [(0, 0), (0, 0), (0, 1)]))[..., :-1]
    if not catch.any():
        raise ConfigError("[simulate] catches no fish. Use a larger area_m2 or density.")
    survey, done, size = np.indices(catch.swapaxes(1, 2).shape).reshape(3, -1)
    fish = surveys[["site", "date"]].iloc[survey].reset_index(drop=True).assign(**{"pass": done + 1})
    count = catch[survey, size, done]
    if design.is_plain:
        fish = fish.join(groups.iloc[size].reset_index(drop=True)).assign(count=count)
    else:
        rows = np.repeat(fish.index, count)
        length, at = design.classes.lower[size[rows]], survey[rows]
        line = state["condition"][0, at, 0] + state["weight_exponent"][0, at, 0] * np.log(length / 100)
        weight = rng.lognormal(line, np.exp(state["weight_spread"][0, at, 0]))
        fish = fish.loc[rows].assign(length_mm=length, weight_g=weight.round(3)).reset_index(drop=True)
    derived = quantities.derived(design, values, state, present, rng)
    truths = truth_table(*with_effects({**values, **derived}, quantities.labels(design), design.rates, masks))
    frames = {"fish": fish, "surveys": surveys[["site", "date", "passes", "area_m2"]]}
    return frames | ({"covariates": covariates} if names else {}) | {"truth": truths.assign(remark="")}


def _empty_design(
    model: type[Model], config: Config, options: Options, tables: Tables
) -> tuple[RemovalDesign, pd.DataFrame]:
    """The design before any fishing, with classes of 1 mm or with its groups. One stand-in fish marks each group."""
    groups, columns, settings, classes = pd.DataFrame(index=[0]), options.groups or (), dict(config.options), None
    if options.components == 0 or options.groups is not None:
        levels = {"species": ["salmon", "trout"], "age": [0, 1, 2]}
        for column in (columns := tuple(dict.fromkeys(columns))):
            groups = groups.merge(pd.DataFrame({column: levels.get(column, ["a", "b"])}), how="cross")
    else:
        number = options.components or (len(options.bounds_mm) - 1 if options.bounds_mm else 3)
        bounds = options.bounds_mm or _BOUNDS[: number + 1]
        if len(bounds) != number + 1:
            raise ConfigError(f"options.bounds_mm needs {number + 1} values to simulate {number} components.")
        settings["bounds_mm"] = bounds
        classes = LengthClasses(np.arange(_SHORTEST_MM, min(max(int(1.4 * bounds[-1]), 100), 2000)), 1, 1)
        if len(tables.surveys) > (most := MAX_CELLS // len(classes.lower)):
            raise ConfigError(f"[simulate] can make {most:,} surveys with lengths. Use fewer sites or years.")
    stand_ins = groups.assign(survey=0, count=1, length_mm=100.0, weight_g=10.0 if classes else np.nan, **{"pass": 1})
    config = config.model_copy(update={"covariates": {}, "options": settings})
    return RemovalDesign(model, config, replace(tables, fish=stand_ins), columns, classes), groups
