"""LOO and WAIC with the random effects integrated out, by the Laplace cavity (Vehtari et al. 2016).

Given its own random effects a unit is fitted equally well with or without a covariate, so plain LOO and WAIC
cannot tell the two apart. Here the posterior, given the sds, is a Gaussian at its mode. Each unit adds a
quadratic in its predictors to that Gaussian, and leaving the unit out takes the quadratic away again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tfp_salmonid.inference import advi
from tfp_salmonid.inference.block_arrow import BlockArrow
from tfp_salmonid.inference.curvature import STEP, directional_slopes
from tfp_salmonid.inference.target import Target

_HELD, _SD_DRAWS = 1e12, 24


class Scores(NamedTuple):
    """By group of units. `settled` is False if the mode was not reached, which makes the scores unreliable."""

    loo: np.ndarray
    waic: np.ndarray
    p_waic: np.ndarray
    settled: bool


def integrated_scores(target: Target, fit: advi.Gaussian, groups: np.ndarray) -> Scores:
    """`groups` numbers the units from 0; units with the same number are left out together."""
    layout, block = target.layout, target.problem.unit_block
    centred, held = layout.centred(), layout.is_scale
    given_sds = fit.precision.detached(held, _HELD)
    around = advi.Gaussian(fit.mean, given_sds, given_sds.whitener(), centred)
    mode = around.draw(advi.climb(target, around, np.zeros((1, layout.size)))[None])[0]

    value, slope, information = _quadratics(target, target.predictors(mode[None], centred)[0])
    jacobian = directional_slopes(lambda x: target.predictors(x, centred), mode, layout).transpose(1, 2, 0)
    jacobian = np.ascontiguousarray(jacobian)
    members = _indices(block, layout.blocks)
    parts = np.stack([np.tensordot(jacobian[u], information[u] @ jacobian[u], ([0, 1], [0, 1])) for u in members])
    w = layout.width
    precision = BlockArrow(parts[:, :w, :w], parts[:, :w, w:], parts[:, w:, w:].sum(axis=0))
    whitener = precision.plus_diagonal(layout.prior_sd(mode) ** -2).detached(held, _HELD).whitener()

    # One Newton step puts the quadratics exactly at their joint mode. The cavity would magnify any miss.
    step = whitener.pull_back(target.density(mode[None], centred).gradient * ~held)[0]
    # The Jacobian becomes the predictors' square-root covariance: given the shared variables, and through them.
    own, common, shift = jacobian[..., :w], jacobian[..., w:], np.empty_like(slope)
    for b, units in enumerate(members):
        rows = jacobian[units].reshape(-1, jacobian.shape[-1])
        through = (rows[:, :w] @ whitener.coupling[b] + rows[:, w:]) @ whitener.shared
        rows = np.hstack([rows[:, :w] @ whitener.local[b], through])
        jacobian[units] = rows.reshape(len(units), *jacobian.shape[1:])
        shift[units] = jacobian[units] @ np.append(step[b * w : (b + 1) * w], step[-layout.shared :])
    bend = np.einsum("uef,uf->ue", information, shift)
    value, slope = value + np.sum((slope - bend / 2) * shift, axis=-1), slope - bend

    weighted = information @ common
    if w:
        for _, units in _batches(np.unique(groups * layout.blocks + block, return_inverse=True)[1]):
            change, slope[units], weighted[units] = _without_locals(
                slope[units], information[units], own[units], weighted[units]
            )
            value[units[:, 0]] += change
    scores = np.empty((3, groups.max() + 1))
    for numbers, units in _batches(groups):
        scores[:, numbers] = _without_shared(value[units].sum(axis=1), slope[units], common[units], weighted[units])
    loo, waic, p_waic = scores
    return Scores(loo, waic, p_waic, bool(np.abs(step).max() < 1 and np.isfinite(loo).all()))


def loo_over_draws(target: Target, fit: advi.Gaussian, draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """LOO by group, with the sds spread as in posterior `draws` rather than held at ADVI's mean."""
    scale, centre = target.layout.is_scale, draws.mean(axis=0)
    some = np.tile(centre, (_SD_DRAWS if scale.any() else 1, 1))
    if scale.any():
        # The same standard normals for every set, given the draws' moments, so that Monte Carlo error cancels.
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws[:, scale].T)) + 1e-9 * np.eye(scale.sum()))
        some[:, scale] += advi.paired_noise([0], _SD_DRAWS, scale.sum()) @ root.T
    fits = (advi.with_sds(target, fit, draw) for draw in some)
    given_sds = np.array([integrated_scores(target, near, groups).loo for near in fits])
    # The draws saw the group; weights of 1 / density take it out again.
    return np.log(len(some)) - np.logaddexp.reduce(-given_sds, axis=0)


def _quadratics(target: Target, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's log likelihood, gradient and information, with negative curvature set to zero."""
    if target.problem.predicts_likelihood:
        # With these, the information is the outer product of the units' scores (Berndt et al. 1974).
        return predictors[:, 0], np.ones_like(predictors), np.ones_like(predictors)[..., None]
    size = predictors.shape[-1]
    values, slopes = target.unit_likelihood(predictors + STEP * np.eye(size + 1, size, -1)[:, None])
    information = -(slopes[1:] - slopes[0]).transpose(1, 0, 2) / STEP
    scales, axes = np.linalg.eigh((information + information.transpose(0, 2, 1)) / 2)
    return values[0], slopes[0], (axes * scales.clip(0)[:, None]) @ axes.transpose(0, 2, 1)


def _indices(labels: np.ndarray, count: int) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count).cumsum()[:-1])


def _batches(labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of equal size, some at a time: their labels, and their units [group, member]."""
    members, sizes = _indices(labels, 0), np.bincount(labels)
    for size in np.unique(sizes[sizes > 0]):
        alike, count = np.flatnonzero(sizes == size), max(1, 256 // size)
        for first in range(0, len(alike), count):
            yield alike[first : first + count], np.stack([members[label] for label in alike[first : first + count]])


def _flat(array: np.ndarray) -> np.ndarray:
    """[group, unit, predictor, n] to [group, unit * predictor, n]"""
    return array.reshape(len(array), -1, array.shape[-1])


def _without_locals(
    slope: np.ndarray, information: np.ndarray, own: np.ndarray, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate a block's variables out under the cavity of some of its units. Their quadratics change, and stay so."""
    # Only as many directions matter as there are predictors; a triangular factor has no more columns.
    root = np.asarray(np.linalg.qr(_flat(own).mT, mode="r")).mT
    pulled = _flat(information @ root.reshape(*slope.shape, -1))
    cavity = np.eye(root.shape[-1]) - root.mT @ pulled
    both = _flat(np.concatenate([slope[..., None], weighted], axis=-1))
    projected = root.mT @ both
    solved = np.linalg.solve(cavity, projected)
    change = (np.linalg.slogdet(cavity)[1] - np.sum(projected[..., 0] * solved[..., 0], axis=-1)) / 2
    both = (both + pulled @ solved).reshape(*slope.shape, -1)
    return change, both[..., 0], both[..., 1:]


def _without_shared(value: np.ndarray, slope: np.ndarray, common: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """LOO, WAIC and WAIC's penalty for each group.

    A group's predictive density is now a quadratic, value + pull . v - v . bend . v / 2, in the whitened shared
    variables v, whose posterior is N(0, I).
    """
    common, weighted = _flat(common), _flat(weighted)
    if common.shape[-2] < common.shape[-1]:
        basis = np.linalg.qr(common.mT).Q
        common, weighted = common @ basis, weighted @ basis
    scales, axes = np.linalg.eigh(common.mT @ weighted)
    squares = (axes.mT @ (common.mT @ _flat(slope[..., None])))[..., 0] ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        loo = value + np.sum(np.log1p(-scales) - squares / (1 - scales), axis=-1) / 2
    within_sample = value + np.sum(squares / (1 + scales) - np.log1p(scales), axis=-1) / 2
    penalty = np.sum(squares + scales**2 / 2, axis=-1)
    return np.stack([loo, within_sample - penalty, penalty])
