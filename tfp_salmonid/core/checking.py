"""Numerical tests of the rules that fitting relies on. A model that broke one would give wrong intervals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors, tf, uncompiled
from tfp_salmonid.core.analysis import Analysis, next_seed
from tfp_salmonid.errors import ModelError
from tfp_salmonid.inference.density.target import Target

# Test points lie this many prior sds from the start, and never further than `_FURTHEST` on a link scale.
_SCATTER, _FURTHEST = 0.03, 0.05
_STEP, _DIRECTIONS, _GROUPS = 1e-5, 6, 8


class Probe:
    """Each test gives a relative error, 0 for a model that keeps its rule; or None if that does not apply."""

    def __init__(self, analysis: Analysis, target: Target, seed: int) -> None:
        self.joint, self.target, self.rng = analysis.joint, target, np.random.default_rng(seed)
        self.layout, self.centred = target.layout, target.layout.centred()
        start = self.layout.flatten(analysis.starts[0])
        self.scale = np.minimum(_SCATTER * self.layout.prior_sd(start), _FURTHEST)
        self.points = start + self.scale * self.rng.standard_normal((3, self.layout.size))

    def draws_apart(self) -> float:
        """The density takes one draw at a time, but summaries take many."""

        def by_unit(points: np.ndarray) -> np.ndarray:
            return self.target.log_likelihood(self.target.predictors(points, self.centred))

        if not np.isfinite(self.target.density(self.points, self.centred).value).all():
            return np.nan
        return _error(by_unit(self.points), [by_unit(point[None])[0] for point in self.points])

    def blocks_apart(self) -> float | None:
        layout, worst = self.layout, 0.0
        if self.target.problem.block_ties is not None or layout.blocks < 2:
            return None
        halves, local = _halves(layout.blocks, self.rng), layout.local
        points = np.tile(self.points[0], (1 + len(halves), 1))
        points[1:, :local] = np.where(np.repeat(halves, layout.width, 1), self.points[1, :local], points[1:, :local])
        found = self.target.density(points, self.centred)
        for at, moved in enumerate(halves, 1):
            gradients = found.gradient[[0, at], :local][:, np.repeat(~moved, layout.width)]
            worst = np.max([worst, _error(*found.by_block[[0, at]][:, ~moved]), _error(*gradients)])
        return float(worst)

    def units_apart(self) -> float | None:
        if not self.joint.has_unit_predictors:
            return None
        ours, theirs = self.target.predictors(self.points[:2], self.centred)
        halves = _halves(len(ours), self.rng)
        mixed = [np.where(moved[:, None], theirs, ours) for moved in halves]
        before, *after = self.target.unit_likelihood(np.stack([ours, *mixed]))[0]
        errors = [_error(before[~moved], found[~moved]) for moved, found in zip(halves, after, strict=True)]
        return float(np.max(errors, initial=0))

    def gradients(self) -> float:
        directions = self.rng.standard_normal((_DIRECTIONS, self.layout.size)) * self.scale / _FURTHEST
        found = self.target.density(self.points[0] + _STEP * np.vstack([directions, -directions]), self.centred)
        differences = (found.value[:_DIRECTIONS] - found.value[_DIRECTIONS:]) / (2 * _STEP)
        return _error(np.sum(found.gradient.mean(axis=0) * directions, axis=1), differences)

    def float32(self) -> float:
        values = self.target.values(self.points, self.centred)

        def log_likelihood(dtype: str) -> np.ndarray:
            draws, data = as_tensors((values, self.target.data), dtype)
            return self.joint.log_likelihood(self.joint.predictors(draws, data), data).numpy()

        try:
            return _error(log_likelihood("float64"), log_likelihood("float32"))
        except (TypeError, ValueError, tf.errors.InvalidArgumentError):
            return np.inf

    def own_samples(self) -> float:
        joint = self.joint.distribution(self.target.data)
        with uncompiled():
            values = as_tensors(self.target.values(self.points, self.centred))
            drawn = joint.sample(**values, seed=next_seed(self.rng))
            singly = [joint.log_prob(tf.nest.map_structure(lambda x, at=at: x[at], drawn)) for at in range(3)]
            return _error(joint.log_prob(drawn), singly)


# By name: the test, the error that it may have, and the remedy.
TESTS: dict[str, tuple[Callable[[Probe], float | None], float, str]] = {
    "draws": (
        Probe.draws_apart,
        1e-5,
        "one draw's density depends on the others, or is not finite. Sum and index along the last axis only",
    ),
    "blocks": (
        Probe.blocks_apart,
        1e-5,
        "one block's random effects reach another block's rows. Set `block` to None, or to a coarser column",
    ),
    "units": (
        Probe.units_apart,
        1e-7,
        "one row's likelihood uses the rates of other rows. Set `has_unit_predictors = False`",
    ),
    "gradients": (
        Probe.gradients,
        1e-3,
        "the gradient disagrees with differences of the density. Avoid NumPy, rounding and stop_gradient on values",
    ),
    "float32": (
        Probe.float32,
        1e-2,
        "the likelihood fails or differs in float32, which large fits use. Take each dtype from the values or data",
    ),
    "samples": (Probe.own_samples, 1e-7, "the joint distribution does not score its own samples"),
}
# These need no compiling beyond a fit's own.
QUICK = ("draws", "blocks", "units")


def run_tests(probe: Probe, names: tuple[str, ...] = tuple(TESTS)) -> pd.DataFrame:
    rows = [(name, TESTS[name][0](probe), TESTS[name][1]) for name in names]
    if failed := [name for name, error, limit in rows if error is not None and not error <= limit]:
        raise ModelError("\n".join(f"{probe.joint.name} fails the test '{name}': {TESTS[name][2]}." for name in failed))
    table = pd.DataFrame(rows, columns=["test", "error", "limit"]).astype({"error": float})
    return table.assign(skipped=table["error"].isna())


def _halves(count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Random choices of members. Any two are parted, either way round, in nine tests out of ten."""
    halves = [rng.permutation(count) < count // 2 for _ in range(_GROUPS // 2)] if count > 1 else []
    return [half for chosen in halves for half in (chosen, ~chosen)]


def _error(ours: object, theirs: object) -> float:
    """Not a number, unless both are finite."""
    one, other = np.asarray(ours, float), np.asarray(theirs, float)
    with np.errstate(invalid="ignore"):
        return float(np.max(np.abs(one - other), initial=0) / (1 + np.max(np.abs(one), initial=0)))
