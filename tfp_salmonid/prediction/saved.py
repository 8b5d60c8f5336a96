"""A design and its draws: from a run, without the files that it was fitted to, or from the priors."""

import numpy as np

from tfp_salmonid.config import Config, validate
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import part
from tfp_salmonid.errors import InputError
from tfp_salmonid.formulas.parse import labels_in
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.prediction.fit import SavedFit
from tfp_salmonid.prediction.forecaster import Forecaster
from tfp_salmonid.prediction.rows import RowForecaster
from tfp_salmonid.results.run import Results

DRAWS = 1000
_SETTINGS = ("model", "options", "formulas", "screen", "priors", "covariates", "impute", "competitors")


def unusable(reason: object) -> InputError:
    return InputError(f"This run cannot predict: {str(reason).rstrip('.')}. Fit it again, and keep its folder whole.")


def _forecaster(model: type[Model]) -> type[Forecaster]:
    return module.FORECASTER if (module := part(model, "predict")) else RowForecaster


def from_run(run: Results, model: type[Model]) -> tuple[SavedFit, Forecaster]:
    if "fish" not in run._inputs:
        raise unusable("its subfolder inputs/ is missing or unreadable")
    try:
        given = {key: value for key, value in run.info["config"].items() if key in _SETTINGS}
        config = validate(Config, given).with_added_terms(run.info["added_terms"])
        fitted = {name: set(labels_in(formula)) for name, formula in run.info["formulas"].items()}
        forecaster = _forecaster(model).restored(model, config, run._inputs, run.tables)
        design = forecaster.design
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


def from_priors(config: Config, design: Design, rng: np.random.Generator) -> tuple[SavedFit, Forecaster]:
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
    forecaster = _forecaster(type(design.model))(design, {})
    return SavedFit(config, design, forecaster.setting, frozenset(), draws), forecaster
