"""HMC in rounds, until every variable and derived quantity has mixed; with a restart if they do not."""

from functools import partial

import numpy as np

from tfp_salmonid.config import Hmc
from tfp_salmonid.errors import listing
from tfp_salmonid.fitting.fitter import Fit, Fitter
from tfp_salmonid.fitting.kept_draws import KeptDraws
from tfp_salmonid.fitting.progress import UNSETTLED_R_HAT, Progress, Retunings
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import diagnostics, hmc
from tfp_salmonid.inference.mcmc.diagnostics import MAX_DIVERGING, MAX_R_HAT, MIN_ESS
from tfp_salmonid.inference.mcmc.schedule import CHUNK, MAX_CYCLES
from tfp_salmonid.inference.mcmc.step_size import Steps
from tfp_salmonid.inference.runtime.checkpoints import Arrays, fingerprint
from tfp_salmonid.inference.runtime.live import LiveDraws, report_chunk
from tfp_salmonid.inference.runtime.monitor import Stage
from tfp_salmonid.inference.vi import advi

# A solution this far ahead in ELBO has about twenty times the probability.
_BETTER_START, _CLEAR_LEAD = "a better solution", 3.0


def sample(fitter: Fitter, target: Target, start: advi.Gaussian, settings: Hmc) -> Fit:
    """Sampling begins again at most once from a better solution, and otherwise with a new metric."""
    settings = hmc.resolved(settings, target)
    state, restarts, tried = _warmed_up(fitter, target, start, settings, "compiling"), list[str](), Retunings()
    while True:
        with fitter.monitor.stage("HMC sampling") as stage:
            state, fit, trace = _rounds(fitter, target, state, settings, stage, tried)
        if fit is not None:
            break
        if _BETTER_START not in restarts and (better := _better_start(fitter, target, start, state, trace, settings)):
            start, state, remedy = better, _warmed_up(fitter, target, better, settings, _BETTER_START), _BETTER_START
        else:
            shrinks = bool(trace["diverging"].mean() > MAX_DIVERGING)
            state, remedy = _retuned(fitter, target, state, trace["point"], settings, shrinks)
            tried = Retunings(tried.times + 1, tried.with_smaller_steps + shrinks)
        restarts.append(remedy)
    fit.facts |= {
        "chains": settings.chains,
        "draws": fit.log_likelihood.shape[1],
        "step_size": float(np.median(state.steps.size)),
        **settings.model_dump(include={"sampler", "precision", "device"}),
        "remedies": restarts,
    }
    fit.failures, fit.approximation = _failures(fit, state.steps.target_accept), start
    return fit


def _warmed_up(fitter: Fitter, target: Target, start: advi.Gaussian, settings: Hmc, detail: str) -> hmc.State:
    with fitter.monitor.stage("HMC warm-up", sum(hmc.warmup_chunks(settings)) * CHUNK) as stage:
        stage.advance(0, detail)
        state, watch = hmc.init(target, start, settings, fitter.seed), partial(report_chunk, stage, "warmup")
        return hmc.warm_up(target, state, settings, fitter.seed, watch, fitter.checkpoints, partial(stage.advance, 0))


def _retuned(
    fitter: Fitter, target: Target, state: hmc.State, points: np.ndarray, settings: Hmc, shrinks: bool
) -> tuple[hmc.State, str]:
    """A second warm-up from where the chains are, and what it changed."""
    remedy, chunks = "new curvature", 2 * hmc.warmup_chunks(settings)[-1]
    if shrinks:
        steps = Steps(0.7 * state.steps.size, 1 - (1 - state.steps.target_accept) / 2.5)
        state = state._replace(steps=steps, cycles=1)
        remedy += " and smaller steps"
    with fitter.monitor.stage("HMC warm-up", chunks * CHUNK) as stage:
        stage.advance(0, remedy)
        # A chain may have visited another mode early in the round.
        state = hmc.adapt_metric(target, state, points[:, :: max(points.shape[1] // 200, 1)], fitter.checkpoints)
        watch = partial(report_chunk, stage, "warmup")
        return hmc.advance(target, state, settings, fitter.seed, chunks, watch, True, fitter.checkpoints)[0], remedy


def _better_start(
    fitter: Fitter, target: Target, start: advi.Gaussian, state: hmc.State, trace: hmc.Trace, settings: Hmc
) -> advi.Gaussian | None:
    """Chains that disagree on the shared variables may be leaving `start`, one by one, for a more probable solution."""
    layout, groups, points = target.layout, hmc.superchains(settings), trace["point"]
    if not np.fmax.reduce(diagnostics.mixing(points[..., -layout.shared :], groups).r_hat) > UNSETTLED_R_HAT:
        return None

    def settled(mean: np.ndarray) -> advi.State:
        def fit() -> Arrays:
            return advi.refit(target, mean, fitter.seed, state.geometry.whitener).arrays()

        return advi.State.of(fitter.checkpoints.remember(f"chain_{fingerprint(mean)}", fit))

    with fitter.monitor.stage("ADVI") as stage:
        stage.advance(0, "from where each chain ended")
        ends = points[:, -100:].reshape(groups, -1, layout.size).mean(axis=1, dtype=float)
        best = max(map(settled, layout.centre(ends, state.geometry.centring)), key=lambda found: found.elbo)
        # The start itself may only have levelled off.
        lead = best.elbo - max(settled(start.mean).elbo, advi.estimate_elbo(target, start, fitter.seed))
    if not lead > _CLEAR_LEAD:
        return None
    story = fitter.analysis.disagreement(*(fitter.analysis.compared(target, x) for x in (best.gaussian, start)))
    fitter.warnings.append(
        f"HMC found a solution {lead:.1f} ahead of ADVI's in ELBO, and began again from it. The data can be read in "
        f"more than one way{f': {story}' if story else ''}. Any screening used ADVI's solution."
    )
    return best.gaussian


def _rounds(
    fitter: Fitter, target: Target, state: hmc.State, settings: Hmc, stage: Stage, tried: Retunings
) -> tuple[hmc.State, Fit | None, hmc.Trace]:
    """With the last round's trace. There is no fit if sampling should begin again."""
    cap, centring = settings.cap(target.layout.size) // CHUNK, state.geometry.centring
    live = LiveDraws(stage, target, centring, hmc.superchains(settings))
    draws = KeptDraws(fitter, target, centring, settings)

    def watch(trace: hmc.Trace) -> None:
        report_chunk(stage, "hmc", trace)
        live.add(trace["point"])

    done, goal = 0, min(-(-settings.draws // CHUNK), cap)
    while True:
        stage.advance(0, total=goal * CHUNK)
        state, trace = hmc.advance(
            target, state, settings, fitter.seed, goal - done, watch, checkpoints=fitter.checkpoints
        )
        stage.advance(0, "summarising and diagnosing")
        draws.add(trace)
        done, diverging = goal, draws.stats["diverging"]
        worst = draws.worst(state.chunks, is_last=done == cap)
        facts = {"max_r_hat": float(worst.r_hat), "min_ess": float(worst.ess)}
        stage.scalars("hmc", **facts)
        stage.advance(0, f"{done * CHUNK:,} draws a chain, R-hat {worst.r_hat:.3f}, ESS {worst.ess:.0f}")
        progress = Progress(worst, float(diverging.mean()), done, cap)
        if progress.calls_for_retuning(tried):
            # The remedy must answer the divergences of every round, and not only this one's.
            return state, None, trace | {"diverging": diverging}
        if progress.is_last and draws.fit:
            draws.fit.facts |= facts | {"divergences": int(diverging.sum()), "transitions": diverging.size}
            return state, draws.fit, trace
        goal = progress.goal
        state = state._replace(cycles=min(round(state.cycles * progress.effort), MAX_CYCLES))


def _failures(fit: Fit, target_accept: float) -> list[str]:
    failures, poor, transitions = [], [], fit.facts["transitions"]
    for name, part in fit.mixing.items():
        if (needed := part.draws_needed).max() > 1:
            places = zip(
                fit.quantities[name].keys.items(),
                np.unravel_index(needed.argmax(), needed.shape),
                strict=True,
            )
            keys = [f"{key} {labels[position]}" for (key, labels), position in places]
            poor.append((-needed.max(), f"{name} ({', '.join(keys)})" if keys else name))
    if poor:
        failures.append(
            f"After {transitions // fit.facts['chains']:,} draws a chain, R-hat is up to {fit.facts['max_r_hat']:.3f} "
            f"(limit {MAX_R_HAT}) and ESS is down to {fit.facts['min_ess']:.0f} (limit {MIN_ESS}). Worst: "
            f"{listing((label for _, label in sorted(poor)), 4)}. Raise hmc.max_draws, or simplify the model."
        )
    if (share := fit.facts["divergences"] / transitions) > MAX_DIVERGING:
        failures.append(
            f"{share:.1%} of transitions diverged (limit {MAX_DIVERGING:.1%}). Raise hmc.target_accept above "
            f"{target_accept:.2f}, or narrow the priors of poorly informed sds."
        )
    return failures
