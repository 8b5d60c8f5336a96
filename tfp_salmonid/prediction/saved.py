"""A design and its draws: from a run, without the files that it was fitted to, or from the priors."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config, validate
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import formula_variables, part
from tfp_salmonid.data.records import PLACE_TABLES
from tfp_salmonid.data.sources import Sources, open_sources
from tfp_salmonid.errors import InputError
from tfp_salmonid.formulas.parse import labels_in
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.prediction import rows
from tfp_salmonid.prediction.fit import SavedFit
from tfp_salmonid.prediction.forecaster import Forecaster
from tfp_salmonid.results.run import Results

DRAWS = 1000
_SETTINGS = ("model", "options", "formulas", "screen", "priors", "covariates", "impute", "competitors")


def unusable(reason: object) -> InputError:
    return InputError(f"This run cannot predict: {str(reason).rstrip('.')}. Fit it again, and keep its folder whole.")


def reopened(model: type[Model], config: Config, inputs: Mapping[str, pd.DataFrame]) -> Sources:
    """A run's `inputs` as sources. Each fish takes its survey's date, so that it finds that survey again."""
    frames = {name: frame.drop(columns=["row", "file_row"], errors="ignore") for name, frame in inputs.items()}
    if "surveys" in frames and "passes" in frames["surveys"]:
        dates = frames["surveys"]["date"].to_numpy()[frames["fish"]["survey"].astype(int)]
        frames["fish"] = frames["fish"].assign(date=dates)
    sources = open_sources(config, frames, Path(), model.tables, formula_variables(model, config))
    for kind in filter(sources.tables.__contains__, PLACE_TABLES):
        # Positions were saved in degrees, so any x and y are covariates.
        sources.tables[kind] = sources.tables[kind].with_source(crs="EPSG:4326", ignore=["x", "y"])
    return sources


def from_run(run: Results, model: type[Model]) -> tuple[SavedFit, Forecaster]:
    if "fish" not in run._inputs:
        raise unusable("its subfolder inputs/ is missing or unreadable")
    try:
        given = {key: value for key, value in run.info["config"].items() if key in _SETTINGS}
        config = validate(Config, given).with_added_terms(run.info.get("added_terms", {}))
        fitted = {name: set(labels_in(formula)) for name, formula in run.info["formulas"].items()}
        design, forecaster = (part(model, "predict") or rows).restore(model, config, run._inputs, run.tables)
        chosen = frozenset(
            rate.full_name(term.label)
            for name, rate in design.rates.items()
            for term in rate.candidates
            if term.label in fitted[name]
        )
        if {name: set(labels_in(rate.formula(chosen))) for name, rate in design.rates.items()} != fitted:
            raise InputError("its inputs do not give the formulas that were fitted")
        draws = _posterior(run, design, chosen, forecaster.setting.latent)
        return SavedFit(config, design, forecaster.setting, chosen, draws), forecaster
    except (ValueError, KeyError, IndexError) as error:
        raise unusable(error if isinstance(error, InputError) else f"its files do not agree ({error})") from None


def picked(run: Results, name: str) -> np.ndarray:
    """DRAWS evenly spaced draws. A shorter posterior is repeated whole, to meet more weather and new effects."""
    array = run.data["posterior"][name].to_numpy()
    flat = array.reshape(-1, *array.shape[2:])
    if len(flat) >= DRAWS:
        return flat[np.arange(DRAWS) * len(flat) // DRAWS]
    return np.concatenate([flat] * -(-DRAWS // len(flat)))


def _posterior(run: Results, design: Design, chosen: frozenset[str], latent: tuple[str, ...]) -> dict[str, np.ndarray]:
    posterior, draws = run.data["posterior"], {}
    names = [*design.parameters, *set(latent) & set(posterior)]
    for rate in design.rates.values():
        names += [variable.name for effect in rate.effects_on(chosen).values() for variable in effect.variables]
        names += [rate.predictor.typical.name] if rate.predictor.typical else []
        if (on := rate.mask(chosen) > 0).any():
            fitted, effects = posterior["term"].to_numpy().tolist(), picked(run, "effect")
            labels = np.array(rate.coords[f"{rate.name}_term"])[on]
            draws[f"{rate.name}_effect"] = np.zeros((len(effects), len(on)))
            draws[f"{rate.name}_effect"][:, on] = effects[:, [fitted.index(label) for label in labels]]
    return draws | {name: picked(run, name) for name in names}


def from_priors(config: Config, design: Any, rng: np.random.Generator) -> tuple[SavedFit, Forecaster]:
    """The formulas as they stand, without the candidates under [screen]."""

    def drawn(prior: Prior, shape: tuple[int, ...] = ()) -> np.ndarray:
        if prior.correlations:
            mean, root = prior.of_logs()
            return np.exp(mean + rng.standard_normal((DRAWS, *shape)) @ root.T)
        return np.vectorize(prior.quantile)(rng.uniform(size=(DRAWS, *shape)))

    draws = {name: drawn(prior) for name, prior in design.parameters.items()}
    for predictor in (rate.predictor for rate in design.rates.values()):
        draws |= {
            own.name: drawn(prior, own.shape) for own, prior in predictor.prior_of.items() if own is predictor.typical
        }
        if predictor.effect:
            draws[predictor.effect.name] = np.stack([drawn(prior) for prior in predictor.effect_priors], axis=1)
        draws |= {
            own.name: drawn(prior, own.shape) for own, prior in predictor.prior_of.items() if own.name not in draws
        }
    forecaster = (part(type(design.model), "predict") or rows).forecaster(design)
    return SavedFit(config, design, forecaster.setting, frozenset(), draws), forecaster
