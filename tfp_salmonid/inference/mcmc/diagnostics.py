"""Rank-normalised split R-hat and effective sample size (Vehtari et al. 2021).

ArviZ computes these one quantity at a time, which takes minutes for a large study each time that sampling
asks whether to stop. These take all quantities at once, and the tests hold them to ArviZ's values.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from tfp_salmonid.inference.runtime.threads import pool

MAX_R_HAT, MIN_ESS, MAX_DIVERGING = 1.01, 400, 0.005
_STRIP = 256


class Mixing(NamedTuple):
    """`ess` is the lesser of the bulk and tail sizes. A quantity that never varies gets NaN."""

    r_hat: np.ndarray
    ess: np.ndarray

    @property
    def draws_needed(self) -> np.ndarray:
        """About how many times the draws are needed to pass; R-hat's excess over 1 and the ESS both scale so."""
        with np.errstate(divide="ignore"):
            return np.nan_to_num(np.fmax((self.r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / self.ess))


def mixing(draws: np.ndarray, superchains: int | None = None) -> Mixing:
    """Diagnose `draws` [chain, draw, ...]. R-hat compares `superchains` equal runs of chains; by default, chains."""
    columns = draws.reshape(*draws.shape[:2], -1)

    def some(first: int) -> list[tuple[np.ndarray, np.ndarray]]:
        # The draws may be on disk, where a wide strip is read much faster than several narrow ones.
        strip = np.array(columns[..., first : first + _STRIP])
        return [_mixing(strip[..., n : n + 32], superchains or len(draws)) for n in range(0, strip.shape[-1], 32)]

    parts = [part for parts in pool().map(some, range(0, columns.shape[-1], _STRIP)) for part in parts]
    return Mixing(*(np.concatenate(values).reshape(draws.shape[2:]) for values in zip(*parts, strict=True)))


def _mixing(draws: np.ndarray, superchains: int) -> tuple[np.ndarray, np.ndarray]:
    half = draws.shape[1] // 2
    split = np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))
    bulk, ordered = _normal_scores(split)
    size = ordered.shape[1]
    low, high = (ordered[:, int(share * (size - 1)), None, None] for share in (0.05, 0.95))
    median = ordered[:, size // 2 - 1 : size // 2 + 1].mean(axis=1)[:, None, None]
    with np.errstate(all="ignore"):
        folded, nested = _normal_scores(np.abs(split - median))[0], (len(split), 2 * superchains, -1)
        r_hat = np.fmax(_r_hat(bulk.reshape(nested)), _r_hat(folded.reshape(nested)))
        ess = np.fmin(_ess(bulk), np.fmin(_ess(split <= low), _ess(split <= high)))
    varies = ordered[:, -1] > ordered[:, 0]
    return np.where(varies, r_hat, np.nan), np.where(varies, ess, np.nan)


def _normal_scores(split: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles of the ranks, with ties sharing their mean rank; and the draws in order."""
    flat = split.reshape(len(split), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    begins = np.append(True, ordered[1:] != ordered[:-1])
    begins[::size] = True
    firsts = np.flatnonzero(begins)
    ties = np.diff(firsts, append=len(ordered))
    quantiles = special.ndtri((np.arange(1, 2 * size + 1) / 2 + 1 / 8) / (size + 1 / 4)).astype(np.float32)
    scores = np.empty(len(ordered), np.float32)
    scores[order] = np.repeat(quantiles[2 * (firsts % size) + ties - 1], ties)
    return scores.reshape(split.shape), ordered.reshape(flat.shape)


def _r_hat(split: np.ndarray) -> np.ndarray:
    length = split.shape[-1]
    return np.sqrt((length - 1) / length + split.mean(-1).var(-1, ddof=1) / split.var(-1, ddof=1).mean(-1))


def _ess(split: np.ndarray) -> np.ndarray:
    _, chains, length = split.shape
    split = split.astype(np.float32, copy=False)
    means = split.mean(-1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(split - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    # Geyer's sums of neighbouring lags, kept while positive and made to fall.
    even = correlation[:, : length - 2 : 2]
    pairs = even + correlation[:, 1 : length - 1 : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    following = np.take_along_axis(even, kept.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + np.maximum(following, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
