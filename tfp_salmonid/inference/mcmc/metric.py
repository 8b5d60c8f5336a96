"""Correct a whitener by the chains' draws and their gradients.

Whitened by the true covariance, a Gaussian's gradients are minus its draws. Otherwise the metric that brings them
nearest is the geometric mean of the draws' covariance and the inverse of the gradients', as in nutpie's low-rank
adaptation. Sampling noise is common to both, and so mostly cancels. Along a bent ridge, curvature alone is too narrow,
and the draws alone too wide.
"""

import numpy as np

from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.block_arrow import Whitener
from tfp_salmonid.inference.runtime.threads import by_blocks
from tfp_salmonid.inference.vi.advi import Gaussian

# Both covariances get this much of the identity, which is what the curvature makes them.
_SHRINKAGE = 0.1
# Variances within this factor of the curvature's are left as they are.
_NOISE = 1.5
_VALUES_AT_ONCE = 10_000_000


def most_draws(layout: Layout) -> int:
    return max(_VALUES_AT_ONCE // layout.size, 64)


def matched(target: Target, fit: Gaussian, points: np.ndarray) -> Whitener:
    whitener, gradients = fit.whitener, np.nan_to_num(target.density(points, fit.centring).gradient, posinf=0, neginf=0)
    draws, gradients = whitener.whiten(points - points.mean(axis=0)), whitener.pull_back(gradients - gradients.mean(0))
    (*rows, shared), (*of_rows, of_shared) = whitener.split(draws), whitener.split(gradients)
    local, cluster = (by_blocks(_root, *pair) for pair in zip(rows, of_rows, strict=True))
    return whitener._replace(
        local=whitener.local @ local,
        cluster=whitener.cluster @ cluster,
        shared=whitener.shared @ _root(shared, of_shared),
    )


def widest_sd(whitener: Whitener, points: np.ndarray) -> float:
    """Of the whitened shared variables, less what sampling noise would give (Marchenko and Pastur)."""
    size = len(whitener.shared)
    whitened = np.linalg.solve(whitener.shared, (points[:, -size:] - points[:, -size:].mean(axis=0)).T)
    return max(float(np.linalg.norm(whitened, 2) / np.sqrt(len(points)) - np.sqrt(size / len(points))), 1.0)


def _root(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """From columns of each."""
    size, count = draws.shape[-2:]
    spread, information = (part @ part.mT / count + _SHRINKAGE * np.eye(size) for part in (draws, gradients))
    half = np.linalg.cholesky(information)
    values, vectors = np.linalg.eigh(half.mT @ spread @ half)
    root = np.linalg.solve(half.mT, vectors * values[..., None, :] ** 0.25)
    variances, axes = np.linalg.eigh(root @ root.mT)
    return axes * np.where(np.abs(np.log(variances)) > np.log(_NOISE), np.sqrt(variances), 1)[..., None, :]
