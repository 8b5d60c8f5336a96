"""A model's fit by ADVI, from its starts to labelled draws with a verdict on them."""

import functools
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.core.analysis import Analysis
from tfp_salmonid.core.quantities import Quantity, with_effects
from tfp_salmonid.inference.density.layout import NonCentring
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc.diagnostics import Mixing
from tfp_salmonid.inference.runtime import costs
from tfp_salmonid.inference.runtime.checkpoints import Arrays, Checkpoints, fingerprint
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.inference.vi import advi, multistart
from tfp_salmonid.inference.vi.multistart import Multistart

ADVI_DRAWS = 1000
CHECK_DRAWS, _SAVE_SECONDS = 200, 20
# So many slices of draws are summarised between checkpoints.
_SLICES = 4


@dataclass
class Fit:
    """`draws` and `log_likelihood` are [chain, draw, ...]. `points` are a few draws, for predictive checks."""

    draws: dict[str, np.ndarray]
    quantities: dict[str, Quantity]
    log_likelihood: np.ndarray
    points: np.ndarray
    centring: NonCentring
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    mixing: dict[str, Mixing] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    approximation: advi.Gaussian | None = None


class Fitter:
    """`name` keeps apart the checkpoints of models with different options."""

    def __init__(
        self, analysis: Analysis, seed: int, monitor: Monitor, checkpoints: Checkpoints, name: str = ""
    ) -> None:
        self.analysis, self.rates, self.target = analysis, analysis.design.rates, Target(analysis.problem)
        self.seed, self.monitor, self.checkpoints, self._name = seed, monitor, checkpoints, name
        self.warnings: list[str] = []

    def approximate(self, target: Target, is_for_hmc: bool = False) -> advi.State:
        """ADVI from each start until it levels off, and from the best of them until it converges or HMC can begin."""
        with self.monitor.stage("ADVI") as stage:
            expected = costs.advi_gradients(target, len(self.analysis.starts))
            target = target.watched(lambda count: stage.work(count, expected))
            key, saved_at = f"contest_{fingerprint(self._name)}", time.monotonic()

            def watch(state: advi.State) -> None:
                elbo = state.elbo + target.log_constant(state.gaussian.mean, state.gaussian.centring)
                stage.advance(1, f"ELBO {elbo:,.1f}")
                stage.scalars("advi", elbo=elbo, step_in_sds=state.move, gradient_norm=state.gradient_norm)

            saved, starts, restarts = self.checkpoints.load(key), self.analysis.sampled_starts(), self.analysis.restarts
            standing, is_saved = Multistart.of(saved) if saved else Multistart(), True
            if not saved:
                stage.advance(0, "compiling")
                target.density(target.layout.flatten(starts[0])[None], target.layout.centred())
            stage.advance(0, "finding a start")
            while following := multistart.step(target, standing, starts, restarts, self.seed, watch, is_for_hmc):
                standing = following
                if is_saved := time.monotonic() > saved_at + _SAVE_SECONDS:
                    self.checkpoints.save(key, standing.arrays())
                    saved_at = time.monotonic()
            if not is_saved:
                self.checkpoints.save(key, standing.arrays())
            self._warn_of_rival(target, standing)
            return standing.states[0]

    def _warn_of_rival(self, target: Target, ended: Multistart) -> None:
        if len(ended.states) < 2:
            return
        ours, *rivals = (self.analysis.compared(target, state.gaussian) for state in ended.states)
        for behind, theirs in zip(ended.behind[1:], rivals, strict=True):
            if story := self.analysis.disagreement(ours, theirs):
                self.warnings.append(f"A rival solution was only {behind:.1f} behind in ELBO: {story}.")
                return

    def from_advi(self, target: Target, state: advi.State, count: int = ADVI_DRAWS) -> Fit:
        found, rng = state.gaussian, np.random.default_rng([self.seed, 3])
        with self.monitor.stage("Summarising"):
            points = self.checkpoints.scratch((count, target.layout.size))
            for some in np.split(points, range(target.draws_at_once, count, target.draws_at_once)):
                some[:] = found.draw(rng.standard_normal(some.shape))
            draws, quantities, log_likelihood = self.describe(target, points[None], found.centring)
        fit = Fit(draws, quantities, log_likelihood, points[:CHECK_DRAWS].copy(), found.centring)
        fit.facts = {"elbo": state.elbo + target.log_constant(found.mean, found.centring), "draws": count}
        if not state.converged:
            fit.failures.append(f"ADVI had not settled after {state.steps} steps. Fit by HMC, or simplify the model.")
        return fit

    def _pointwise(self, by_unit: np.ndarray) -> np.ndarray:
        if self.analysis.scored_by is None:
            return by_unit
        groups = pd.factorize(self.analysis.units[self.analysis.scored_by])[0]
        return np.stack([np.bincount(groups, row) for row in by_unit])

    def _derived(self, target: Target, points: np.ndarray, centring: NonCentring, rng: np.random.Generator) -> Arrays:
        parts = []
        for first in range(0, len(points), target.draws_at_once):
            some = points[first : first + target.draws_at_once]
            values = target.values(some, centring)
            by_unit = target.log_likelihood(target.predictors_of(values))
            derived = self.analysis.derive(target, values, rng)
            parts.append({**values, **derived, "log_likelihood": self._pointwise(by_unit)})
        return {name: np.concatenate([part[name] for part in parts]).astype(np.float32) for name in parts[0]}

    def describe(
        self, target: Target, points: np.ndarray, centring: NonCentring, stream: int = 0
    ) -> tuple[dict[str, np.ndarray], dict[str, Quantity], np.ndarray]:
        """Variables, derived quantities and log likelihoods of `points` [chain, draw, size], kept in float32.

        Some quantities are drawn at random, so each round of one fit needs a `stream` of its own.
        """
        flat, count = points.reshape(-1, points.shape[-1]), _SLICES * target.draws_at_once
        arrays: dict[str, np.ndarray] = {}
        for first in range(0, len(flat), count):
            piece, seed = flat[first : first + count], [self.seed, 5, stream, first]
            derive = functools.partial(self._derived, target, piece, centring, np.random.default_rng(seed))
            found = self.checkpoints.summary(fingerprint(piece, seed), derive)
            part, quantities = with_effects(found, self.analysis.quantities, self.rates, target.problem.data)
            for name, array in part.items():
                if name not in arrays:
                    arrays[name] = self.checkpoints.scratch((len(flat), *array.shape[1:]))
                arrays[name][first : first + count] = array
        draws = {name: array.reshape(*points.shape[:2], *array.shape[1:]) for name, array in arrays.items()}
        log_likelihood = draws.pop("log_likelihood")
        return draws, quantities, log_likelihood
