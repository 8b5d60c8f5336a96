"""A model's fit by ADVI or HMC, from its starts to labelled draws with a verdict on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfp_salmonid.config import Hmc
from tfp_salmonid.errors import FitError, listing
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.inference import advi, diagnostics, hmc, nuts
from tfp_salmonid.inference.diagnostics import MAX_DIVERGING, MAX_R_HAT, MIN_ESS, Mixing
from tfp_salmonid.inference.graft import graft
from tfp_salmonid.inference.layout import Warp
from tfp_salmonid.inference.monitor import Monitor, Stage
from tfp_salmonid.inference.target import Target
from tfp_salmonid.models.base import Model, Quantity
from tfp_salmonid.results.estimates import with_effects

ADVI_DRAWS = 1000
# A rival optimum within this much ELBO of the best is reported, and a start this far behind is dropped early.
CLOSE_RIVAL = 10.0
_CHECK_DRAWS, _SLICE = 200, 32


@dataclass
class Fit:
    """`draws` and `log_likelihood` are [chain, draw, ...]. `points` are a few draws, for predictive checks."""

    draws: dict[str, np.ndarray]
    quantities: dict[str, Quantity]
    log_likelihood: np.ndarray
    points: np.ndarray
    warp: Warp
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    mixing: dict[str, Mixing] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)


class Fitter:
    def __init__(self, model: Model, rates: Mapping[str, Rate], seed: int, monitor: Monitor) -> None:
        self.model, self.rates, self.seed, self.monitor = model, rates, seed, monitor
        self.warnings: list[str] = []

    def approximate(self, target: Target) -> advi.State:
        """ADVI from each start until it levels off, and from the best of them until it converges."""
        with self.monitor.stage("ADVI") as stage:
            stage.advance(0, "compiling")
            states = [advi.init(target, target.layout.flatten(start), self.seed) for start in self.model.starts]
            constant = target.log_constant(states[0].gaussian.mean, states[0].gaussian.warp)

            def watch(state: advi.State) -> None:
                stage.advance(1, f"ELBO {state.elbo + constant:,.1f}")
                stage.scalars("advi", elbo=state.elbo + constant, step_in_sds=state.move)

            best, *rivals = advi.race(target, states, self.seed, CLOSE_RIVAL, watch)
            if not np.isfinite(best.elbo):
                raise FitError("ADVI found no finite ELBO. Check the data, and narrow any very wide priors.")
            for rival in rivals:
                found = [target.predictors(s.gaussian.mean[None], s.gaussian.warp)[0] for s in (best, rival)]
                gap, story = best.elbo - rival.elbo, self.model.disagreement(*found)
                if gap < CLOSE_RIVAL and story:
                    self.warnings.append(f"A rival solution is only {gap:.1f} behind in ELBO: {story}.")
                    break
            # Two steps bring the shared variables close enough to judge each block by.
            best = advi.run(target, best, self.seed, lambda state: state.steps >= 2, watch)
            for restart in self.model.restarts:
                best = graft(target, best, restart, self.seed)
            return advi.run(target, best, self.seed, watch=watch)

    def from_advi(self, target: Target, state: advi.State) -> Fit:
        found, rng = state.gaussian, np.random.default_rng([self.seed, 3])
        with self.monitor.stage("Summarising"):
            points = found.draw(rng.standard_normal((ADVI_DRAWS, target.layout.size)))
            draws, quantities, log_likelihood = self._describe(target, points[None], found.warp, rng)
        fit = Fit(draws, quantities, log_likelihood, points[:_CHECK_DRAWS], found.warp)
        fit.facts = {"elbo": state.elbo + target.log_constant(found.mean, found.warp), "draws": ADVI_DRAWS}
        if not state.converged:
            fit.failures.append(f"ADVI had not settled after {state.steps} steps. Fit by HMC, or simplify the model.")
        return fit

    def sample(self, target: Target, start: advi.Gaussian, settings: Hmc) -> Fit:
        """Sample in rounds until every variable and derived quantity has mixed, or until the cap."""
        with self.monitor.stage("HMC warm-up", sum(hmc.warmup_chunks(settings)) * nuts.CHUNK) as stage:
            stage.advance(0, "compiling")
            state = hmc.init(target, start, settings, self.seed)
            state = hmc.warm_up(target, state, settings, self.seed, lambda trace: _report(stage, "warmup", trace))
        warp, rng = state.geometry.warp, np.random.default_rng([self.seed, 3])
        cap = settings.cap(target.layout.size) // nuts.CHUNK
        done, goal, fit = 0, min(-(-settings.draws // nuts.CHUNK), cap), None
        with self.monitor.stage("HMC sampling") as stage:
            while True:
                stage.advance(0, total=goal * nuts.CHUNK)
                state, trace = hmc.advance(
                    target, state, settings, self.seed, goal - done, lambda trace: _report(stage, "hmc", trace)
                )
                fit, done = self._extend(fit, target, trace, warp, rng), goal
                r_hat, ess = fit.facts["max_r_hat"], fit.facts["min_ess"]
                stage.scalars("hmc", max_r_hat=r_hat, min_ess=ess)
                stage.advance(0, f"{done * nuts.CHUNK:,} draws a chain, R-hat {r_hat:.3f}, ESS {ess:.0f}")
                if (r_hat <= MAX_R_HAT and ess >= MIN_ESS) or done == cap:
                    break
                # R-hat's excess over 1 and the ESS both scale with the number of draws.
                shortfall = max((r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / ess)
                goal = min(int(np.ceil(done * np.clip(1.1 * shortfall, 1.25, 2))), cap)
        fit.facts |= {"chains": settings.chains, "draws": done * nuts.CHUNK, "step_size": state.step_size}
        fit.failures = _failures(fit, settings)
        return fit

    def _extend(self, fit: Fit | None, target: Target, trace: hmc.Trace, warp: Warp, rng: np.random.Generator) -> Fit:
        points = trace.pop("point")
        draws, quantities, log_likelihood = self._describe(target, points, warp, rng)
        points = points.reshape(-1, points.shape[-1])
        some = points[np.linspace(0, len(points) - 1, min(_CHECK_DRAWS, len(points))).astype(int)]
        if fit is not None:
            draws = {name: np.concatenate([fit.draws.pop(name), draws.pop(name)], axis=1) for name in quantities}
            log_likelihood = np.concatenate([fit.log_likelihood, log_likelihood], axis=1)
            trace, some = hmc.join([fit.sample_stats, trace]), np.concatenate([fit.points[::2], some[::2]])
        mixing = {name: diagnostics.mixing(draws[name]) for name in quantities}
        facts = {
            "max_r_hat": float(np.nanmax(np.concatenate([part.r_hat.ravel() for part in mixing.values()]))),
            "min_ess": float(np.nanmin(np.concatenate([part.ess.ravel() for part in mixing.values()]))),
            "divergences": int(trace["diverging"].sum()),
        }
        return Fit(draws, quantities, log_likelihood, some, warp, trace, mixing, facts=facts)

    def _describe(
        self, target: Target, points: np.ndarray, warp: Warp, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], dict[str, Quantity], np.ndarray]:
        """Variables, derived quantities and log likelihoods of `points` [chain, draw, size], kept in float32."""
        flat = points.reshape(-1, points.shape[-1])
        arrays: dict[str, np.ndarray] = {}
        for first in range(0, len(flat), _SLICE):
            values = target.values(flat[first : first + _SLICE], warp)
            derived, predictors = self.model.derive(target, values, rng)
            part, quantities = with_effects(
                {**values, **derived}, self.model.quantities, self.rates, target.problem.data
            )
            for name, array in (part | {"log_likelihood": target.unit_likelihood(predictors)[0]}).items():
                if name not in arrays:
                    arrays[name] = np.empty((len(flat), *array.shape[1:]), np.float32)
                arrays[name][first : first + _SLICE] = array
        draws = {name: array.reshape(*points.shape[:2], *array.shape[1:]) for name, array in arrays.items()}
        log_likelihood = draws.pop("log_likelihood")
        return draws, quantities, log_likelihood


def _report(stage: Stage, group: str, trace: hmc.Trace) -> None:
    stage.advance(nuts.CHUNK, f"step {trace['step_size'].mean():.3f}, {trace['n_steps'].mean():.0f} leapfrog steps")
    means = {name: trace[name].mean() for name in ("lp", "acceptance_rate", "step_size", "n_steps")}
    stage.scalars(group, divergences=trace["diverging"].sum(), **means)


def _failures(fit: Fit, settings: Hmc) -> list[str]:
    failures = []
    poor = []
    for name, (r_hat, ess) in fit.mixing.items():
        badness = np.nan_to_num(np.fmax((r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / ess))
        if np.any(r_hat > MAX_R_HAT) or np.any(ess < MIN_ESS):
            worst = np.unravel_index(badness.argmax(), badness.shape)
            keys = [
                f"{key} {labels[i]}" for (key, labels), i in zip(fit.quantities[name].keys.items(), worst, strict=True)
            ]
            poor.append((-badness.max(), f"{name} ({', '.join(keys)})" if keys else name))
    if poor:
        failures.append(
            f"After {fit.facts['draws']:,} draws a chain, R-hat is up to {fit.facts['max_r_hat']:.3f} "
            f"(limit {MAX_R_HAT}) and ESS is down to {fit.facts['min_ess']:.0f} (limit {MIN_ESS}). Worst: "
            f"{listing((label for _, label in sorted(poor)), 4)}. Raise hmc.max_draws, or simplify the model."
        )
    if (share := fit.sample_stats["diverging"].mean()) > MAX_DIVERGING:
        failures.append(
            f"{share:.1%} of transitions diverged (limit {MAX_DIVERGING:.1%}). Raise hmc.target_accept from "
            f"{settings.target_accept}, or narrow the priors of poorly informed sds."
        )
    return failures
