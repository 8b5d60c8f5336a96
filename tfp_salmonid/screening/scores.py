"""LOO and WAIC with the random effects integrated out, by the Laplace cavity (Vehtari et al. 2016).

Given its own random effects a unit is fitted equally well with or without a covariate, so plain LOO and WAIC
cannot tell the two apart. Here the posterior, given the sds, is a Gaussian at its mode. Each unit adds a
quadratic in its predictors to that Gaussian, and leaving the unit out takes the quadratic away again.
"""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.inference import advi
from tfp_salmonid.inference.block_arrow import BlockArrow
from tfp_salmonid.inference.curvature import STEP, directional_slopes
from tfp_salmonid.inference.target import Target

_HELD = 1e12


class Scores(NamedTuple):
    """By group of units. `settled` is False if the mode was not reached, which makes the scores unreliable."""

    loo: np.ndarray
    waic: np.ndarray
    p_waic: np.ndarray
    settled: bool


def integrated_scores(target: Target, fit: advi.Gaussian, groups: np.ndarray) -> Scores:
    """`groups` gives each unit a number; units with the same number are left out together."""
    layout, block = target.layout, target.problem.unit_block
    centred, held = layout.centred(), layout.is_scale
    given_sds = fit.precision.detached(held, _HELD)
    around = advi.Gaussian(fit.mean, given_sds, given_sds.whitener(), centred)
    mode = around.draw(advi.climb(target, around, np.zeros((1, layout.size)))[None])[0]

    predictors = target.predictors(mode[None], centred)[0]
    value, slope, information = _quadratics(target, predictors)
    jacobian = directional_slopes(lambda x: target.predictors(x, centred), mode, layout).transpose(1, 2, 0)
    local, shared = jacobian[..., : layout.width], jacobian[..., layout.width :]
    precision = _gauss_newton(local, shared, information, block, layout.blocks)
    whitener = precision.plus_diagonal(layout.prior_sd(mode) ** -2).detached(held, _HELD).whitener()
    # The predictors' square-root covariance: given the shared variables, and through them.
    own = local @ whitener.local[block]
    common = (local @ whitener.coupling[block] + shared) @ whitener.shared

    # One Newton step puts the quadratics exactly at their joint mode. The cavity would magnify any miss.
    step = whitener.pull_back(target.value_and_gradient(mode[None], centred)[1] * ~held)[0]
    step_own = step[: -layout.shared].reshape(layout.blocks, layout.width)[block]
    shift = np.einsum("uew,uw->ue", own, step_own) + common @ step[-layout.shared :]
    bend = np.einsum("uef,uf->ue", information, shift)
    value, slope = value + np.sum((slope - bend / 2) * shift, axis=-1), slope - bend

    rows = []
    for group in np.unique(groups):
        units = np.flatnonzero(groups == group)
        rows.append(
            _leave_out(value[units].sum(), slope[units], information[units], own[units], common[units], block[units])
        )
    loo, waic, p_waic = np.array(rows).T
    return Scores(loo, waic, p_waic, bool(np.abs(step).max() < 1 and np.isfinite(loo).all()))


def _quadratics(target: Target, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's log likelihood, gradient and information, with negative curvature set to zero."""
    size = predictors.shape[-1]
    values, slopes = target.unit_likelihood(predictors + STEP * np.eye(size + 1, size, -1)[:, None])
    information = -(slopes[1:] - slopes[0]).transpose(1, 0, 2) / STEP
    scales, axes = np.linalg.eigh((information + information.transpose(0, 2, 1)) / 2)
    return values[0], slopes[0], (axes * scales.clip(0)[:, None]) @ axes.transpose(0, 2, 1)


def _gauss_newton(
    local: np.ndarray, shared: np.ndarray, information: np.ndarray, block: np.ndarray, blocks: int
) -> BlockArrow:
    jacobian, width = np.concatenate([local, shared], axis=-1), local.shape[-1]
    weighted = information @ jacobian
    parts = np.stack(
        [np.tensordot(jacobian[block == b], weighted[block == b], ([0, 1], [0, 1])) for b in range(blocks)]
    )
    return BlockArrow(parts[:, :width, :width], parts[:, :width, width:], parts[:, width:, width:].sum(axis=0))


def _leave_out(
    value: float, slope: np.ndarray, information: np.ndarray, own: np.ndarray, common: np.ndarray, block: np.ndarray
) -> tuple[float, float, float]:
    """LOO, WAIC and WAIC's penalty for one group.

    First the local variables are integrated out under the cavity. That leaves the group's predictive density as a
    quadratic, value + pull . v - v . bend . v / 2, in the whitened shared variables v, whose posterior is N(0, I).
    """
    pull = np.einsum("ue,ues->s", slope, common)
    bend = np.tensordot(common, information @ common, ([0, 1], [0, 1]))
    for units in (block == b for b in np.unique(block)):
        size = slope[units].size
        # Only as many directions matter as there are predictors; a triangular factor has no more columns.
        root = np.asarray(np.linalg.qr(own[units].reshape(size, -1).T, mode="r")).T.reshape(*slope[units].shape, -1)
        weighted = information[units] @ root
        cavity = np.eye(root.shape[-1]) - np.tensordot(root, weighted, ([0, 1], [0, 1]))
        own_pull = np.einsum("ue,uer->r", slope[units], root)
        crossed = np.tensordot(weighted, common[units], ([0, 1], [0, 1]))
        solved = np.linalg.solve(cavity, np.column_stack([own_pull, crossed]))
        value += (np.linalg.slogdet(cavity)[1] - own_pull @ solved[:, 0]) / 2
        pull, bend = pull + crossed.T @ solved[:, 0], bend + crossed.T @ solved[:, 1:]
    scales, axes = np.linalg.eigh(bend)
    squares = (axes.T @ pull) ** 2
    with np.errstate(invalid="ignore"):
        loo = value + np.sum(np.log1p(-scales) - squares / (1 - scales)) / 2
    within_sample = value + np.sum(squares / (1 + scales) - np.log1p(scales)) / 2
    penalty = np.sum(squares + scales**2 / 2)
    return loo, within_sample - penalty, penalty
