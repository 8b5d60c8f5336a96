"""What the data say of covariates that a fit does not have, in closed form.

Where a rate has a random effect at every level at which a covariate varies, the covariate's effect only moves those
random effects' prior means. Their Gaussian posterior, given their sds, then gives its likelihood.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.curvature import directional_derivatives
from tfp_salmonid.inference.vi import advi

_HELD, _RIDGE = 1e12, 1e-8
# So much of a covariate's variance may lie outside the random effects' reach.
_UNREACHED = 0.05


class Intercepts:
    """A rate's random intercepts that are on, as a map from their values to its cells."""

    def __init__(self, rate: Rate, chosen: Collection[str]) -> None:
        terms = [term for term in rate.effects_on(chosen) if term.is_intercept]
        self.variables, cells = [rate.random[term].variable for term in terms], np.arange(len(rate.grid.frame))
        parts = [
            sparse.csr_array((np.ones(len(cells)), (cells, rate.level_of(term))), (len(cells), variable.size))
            for term, variable in zip(terms, self.variables, strict=True)
        ]
        self.design = sparse.hstack([sparse.csr_array((len(cells), 0)), *parts], format="csr")

    def projection(self, prior_sd: np.ndarray) -> "Projection":
        return Projection(self.design, prior_sd)

    def reaches(self, values: np.ndarray) -> bool:
        if not self.variables:
            return False
        missed = values - self.design @ self.projection(np.ones(self.design.shape[1]))(values[:, None])[:, 0]
        return bool(np.sum(missed**2) < _UNREACHED * np.sum(values**2))


class Projection:
    """Gives the most probable random effects, in prior sds, that add up to columns [cell, column]."""

    def __init__(self, design: sparse.csr_array, prior_sd: np.ndarray) -> None:
        self._scaled = design @ sparse.diags_array(prior_sd)
        gram = self._scaled.T @ self._scaled + _RIDGE * prior_sd.max() ** 2 * sparse.eye_array(len(prior_sd))
        self._solve = splu(gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return self._solve(self._scaled.T @ columns)


class AddedEffects:
    def __init__(self, target: Target, fit: advi.Gaussian, intercepts: Mapping[str, Intercepts]) -> None:
        layout, prior_sd = target.layout, target.layout.prior_sd(fit.mean)
        self._whitener = fit.precision.detached(layout.is_scale, _HELD).whitener()
        places = {
            name: np.concatenate([layout.index[variable.name].ravel() for variable in own.variables])
            for name, own in intercepts.items()
        }
        self._projections = {name: own.projection(prior_sd[places[name]]) for name, own in intercepts.items()}
        every = np.concatenate(list(places.values()))

        def standardised(points: np.ndarray) -> np.ndarray:
            values = target.values(points, layout.centred())
            parts = [values[v.name].reshape(len(points), -1) for own in intercepts.values() for v in own.variables]
            return np.hstack(parts) / prior_sd[every]

        # The sampler's coordinates need not be the random effects themselves: see `Joint.reparameterise`.
        self._mean, slopes = standardised(fit.mean[None])[0], directional_derivatives(standardised, fit.mean, layout)
        direction, effect = np.nonzero(slopes)
        moved = layout.moved(direction, every[effect])
        self._slopes = sparse.csr_array((slopes[direction, effect], (moved, effect)), (layout.size, len(every)))

    def likelihood(self, columns: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The information and the score of the effects of `columns` [cell, column], which come by rate."""
        shifts = block_diag(*[projection(columns[name]) for name, projection in self._projections.items()])
        uncertain = self._whitener.pull_back((self._slopes @ shifts).T)
        scales, axes = np.linalg.eigh(shifts.T @ shifts - uncertain @ uncertain.T)
        return (axes * scales.clip(0)) @ axes.T, self._mean @ shifts
