"""Survey design: simulate studies of each size, fit them, and compare the estimates with their truth."""

import itertools
import sys
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.app.clock import Clock
from tfp_salmonid.app.job import Job, describe
from tfp_salmonid.app.request import (
    ConfigLike,
    Folder,
    check_seed,
    config_file,
    naming,
    simulated_settings,
    validated,
)
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.config import Config, validate
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import formula_variables, simulator
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.errors import FitError, InputError, listing
from tfp_salmonid.prediction.figures import design_figure
from tfp_salmonid.prediction.output import Destination, Prediction

MAX_FITS = 500
Sizes = int | Collection[int] | None


def survey_design(
    config: ConfigLike,
    out: Folder | None = None,
    *,
    model: type[Model] | None = None,
    sites: Sizes = None,
    years: Sizes = None,
    passes: Sizes = None,
    fish: Sizes = None,
    replicates: int = 5,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Prediction:
    """The precision of each combination of these sizes. What is not given, and the truth, are as under [simulate].

    Each of `replicates` studies of a design is fitted by ADVI, with the covariates under [screen] included.

    Args:
        config: the path of a TOML file, or a dict with the same keys.
        out: a folder for the table, its summary and a figure. Without it, nothing is written.
        model: a subclass of one of the package's models, to use in its place.
        sites, years, passes, fish: a number, or a list of numbers to try.
        replicates: how many studies to simulate and fit for each design.
        seed: the same seed gives the same result.
        overwrite: whether to replace an earlier design in `out`.
        progress: whether to say which study is being fitted.

    Example:
        >>> found = survey_design(config, passes=3, replicates=1, progress=False).summary
        >>> bool(found.query("quantity == 'abundance'")["margin_percent"].item() < 30)
        True
    """
    check_seed(seed)
    with naming(config):
        model, settings = validated(config, model)
        sizes = _sizes(model, settings, {"sites": sites, "years": years, "passes": passes, "fish": fish})
        count = np.prod([len(values) for values in sizes.values()], dtype=float)
        if not (pd.api.types.is_integer(replicates) and 1 <= replicates * count <= MAX_FITS):
            raise InputError(f"Designs x replicates must be a whole number from 1 to {MAX_FITS}. Change --replicates.")
        designs = [dict(zip(sizes, values, strict=True)) for values in itertools.product(*sizes.values())]
        fitted = simulated_settings(settings)
        configs = [validate(Config, fitted | {"simulate": fitted.get("simulate", {}) | size}) for size in designs]
        destination = Destination(out, "design", overwrite, config_file(config))
        # Every design is simulated once before any is fitted, so that an impossible one is refused early.
        first = [_simulated(model, each, seed) for each in configs]
        tables, warnings = [], []
        for size, each, study in zip(designs, configs, first, strict=True):
            for number in range(replicates):
                label = f"{', '.join(f'{name} {value}' for name, value in size.items())}, replicate {number + 1}"
                if progress:
                    print(f"Fitting {label}", file=sys.stderr)
                try:
                    table = _fitted(*(_simulated(model, each, seed + number) if number else study), seed + number)
                except (InputError, FitError) as error:
                    warnings.append(f"{label} gave no estimates, which makes that design look better: {error}")
                    continue
                if (table["diagnostics"] == "FAILED").any():
                    warnings.append(f"{label}: the fit failed its diagnostics.")
                tables.append(pd.DataFrame(size | {"replicate": number + 1}, table.index).join(table))
    if not tables:
        raise FitError(f"No study could be fitted. {warnings[0]}")
    table = pd.concat(tables, ignore_index=True)
    summary = summarise(table, list(sizes))
    notes = [
        f"Each design was simulated and fitted by ADVI {replicates} times, with the truth under [simulate].",
        "`margin` is the median half-width of the 95% intervals, and `margin_percent` that against the truth. "
        "`detected` is the share of an effect's intervals that exclude 0.",
    ]
    result = Prediction(table, summary, notes, warnings, not warnings, partial(design_figure, summary, list(sizes)))
    return destination.save(result, {**sizes, "replicates": replicates, "seed": seed, "config": fitted})


def _sizes(model: type[Model], config: Config, asked: dict[str, Any]) -> dict[str, list[int]]:
    effort, sizes = simulator(model).EFFORT, {}
    for name, given in asked.items():
        if name in effort:
            given = getattr(config.simulate, name) if given is None else given
            values = list(given) if isinstance(given, Collection) else [given]
            if not values or not all(map(pd.api.types.is_integer, values)):
                raise InputError(f"`{name}` is {given!r:.60}. Give one or more whole numbers.")
            sizes[name] = sorted(set(map(int, values)))
        elif given is not None:
            raise InputError(f"A design for the {config.model} model varies only {listing(effort)}. Remove --{name}.")
    return sizes


def _simulated(model: type[Model], config: Config, seed: int) -> tuple[Setup, pd.DataFrame]:
    variables = formula_variables(model, config)
    tables = simulator(model).simulate_study(model, config.with_added_terms({}), variables, seed)
    truth = tables.pop("truth")
    setup = Setup.settled(model, config, open_sources(config, tables, Path(), model.tables, variables))
    for rate in setup.design.rates.values():
        rate.arrays |= synthetic.switches(config.simulate, [rate])
    return setup, truth


def _fitted(setup: Setup, truth: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The estimates that have a true value."""
    from tfp_salmonid.app import workflow

    job = Job("fit", "advi", seed, None, False, Clock(), setup.config.hmc)
    estimates = workflow.execute(setup, job, describe(setup, job)).estimates.drop(columns=["ess", "r_hat"])
    keys = [name for name in estimates.columns[: estimates.columns.get_loc("mean")] if name in truth]
    table = estimates.merge(truth[[*keys, "value"]].rename(columns={"value": "truth"}), on=keys)
    last = ["unit", "remark", "diagnostics"]
    return table[[*table.columns.drop(last), *last]]


def summarise(table: pd.DataFrame, sizes: list[str]) -> pd.DataFrame:
    """A row for each quantity, or each term of `effect`, and design."""
    is_effect, margin = table["quantity"] == "effect", (table["upper"] - table["lower"]) / 2
    rows = table.assign(
        margin=margin,
        percent=(100 * margin / table["truth"].abs()).where(table["truth"] != 0),
        square=(table["mean"] - table["truth"]) ** 2,
        # Rounding in float32 must not put an exact count outside its interval.
        inside=table["truth"].between(table["lower"] - 1e-6 * margin, table["upper"] + 1e-6 * margin),
        detected=((table["lower"] > 0) | (table["upper"] < 0)).astype(float).where(is_effect),
        order=pd.factorize(table["quantity"])[0],
    )
    summary = rows.groupby(["order", "quantity", "term", *sizes], dropna=False).agg(
        margin=("margin", "median"),
        margin_percent=("percent", "median"),
        rmse=("square", lambda squares: np.sqrt(squares.mean())),
        coverage=("inside", "mean"),
        detected=("detected", "mean"),
        estimates=("inside", "size"),
        unit=("unit", "first"),
        diagnostics=("diagnostics", "min"),
    )
    return summary.reset_index().drop(columns="order")
