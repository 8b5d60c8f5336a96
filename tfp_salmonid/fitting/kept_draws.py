"""The draws of one attempt at sampling: which are kept, their derived quantities, and how well they have mixed."""

import numpy as np

from tfp_salmonid.config import Hmc
from tfp_salmonid.fitting.fitter import CHECK_DRAWS, Fit, Fitter
from tfp_salmonid.inference.density.layout import NonCentring
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import diagnostics, hmc
from tfp_salmonid.inference.mcmc.diagnostics import Mixing
from tfp_salmonid.inference.runtime.checkpoints import Arrays, fingerprint

# So many values take a third of a second to diagnose, which is not worth a checkpoint.
_QUICK_DIAGNOSIS = 1_000_000
# Thinning leaves at least so many draws in each chain that R-hat compares, so that it does not fail by chance.
_LEAST_KEPT = 750


def thinning(made: int, settings: Hmc) -> int:
    """One draw in so many is kept. It is a power of two, so those kept later are among those kept before."""
    least = max(settings.draws, _LEAST_KEPT * hmc.superchains(settings) / settings.chains)
    return 2 ** max(int(np.log2(made / least)), 0)


def thinned_stats(stats: hmc.Trace, every: int) -> hmc.Trace:
    """A kept draw answers for the steps and the divergences of all since the last."""
    firsts = np.arange(stats["n_steps"].shape[1] // every) * every
    return {
        name: np.add.reduceat(values, firsts, 1, values.dtype)
        if values.dtype.kind in "bi"
        else values[:, firsts + every - 1]
        for name, values in stats.items()
    }


class KeptDraws:
    """Summarising a draw can cost as much as making it. So it waits until the shared variables have mixed, and a run
    that needs many draws is thinned first.
    """

    def __init__(self, fitter: Fitter, target: Target, centring: NonCentring, settings: Hmc) -> None:
        self._fitter, self._target, self._centring, self._settings = fitter, target, centring, settings
        self._groups, self._checkpoints = hmc.superchains(settings), fitter.checkpoints
        # The rounds that are not yet summarised, each with the number of draws before it.
        self._waiting: list[tuple[int, np.ndarray]] = []
        self._shared: list[np.ndarray] = []
        self._known: dict[str, Arrays] = {}
        self.stats: hmc.Trace = {}
        self.fit: Fit | None = None

    @property
    def made(self) -> int:
        return sum(part.shape[1] for part in self._shared)

    def add(self, trace: hmc.Trace) -> None:
        self._waiting.append((self.made, trace["point"]))
        self._shared.append(np.array(trace["point"][..., -self._target.layout.shared :]))
        stats = {name: values for name, values in trace.items() if name != "point"}
        self.stats = hmc.join([self.stats, stats]) if self.stats else stats

    def worst(self, stream: int, is_last: bool) -> Mixing:
        """Of all quantities, if that passes or this `is_last`; otherwise of some that show it to fail."""
        every = thinning(self.made, self._settings)
        shared = _worst([self._diagnosed(np.concatenate(self._shared, axis=1)[:, every - 1 :: every])])
        if shared.draws_needed > 1 and not is_last:
            # A chain that is stuck in one block should be found in the first round.
            return _worst([self._diagnosed(self._waiting[0][1])]) if len(self._shared) == 1 else shared
        self.fit = fit = self._extended(every, stream)
        # A full diagnosis is slow. While the worst quantities still fail, they are all that need a look.
        poor = {name: is_poor for name, part in fit.mixing.items() if (is_poor := part.draws_needed > 1).any()}
        if poor and not is_last:
            suspects = _worst([self._diagnosed(fit.draws[name][:, :, which]) for name, which in poor.items()])
            if suspects.draws_needed > 1:
                return suspects
        fit.mixing = {name: self._diagnosed(draws) for name, draws in fit.draws.items()}
        return _worst(list(fit.mixing.values()))

    def _diagnosed(self, draws: np.ndarray) -> Mixing:
        if draws.size < _QUICK_DIAGNOSIS:
            return diagnostics.mixing(draws, self._groups)
        # Quantities can repeat one another, as a single group's repeat the totals.
        key = fingerprint(self._shared[-1], np.ascontiguousarray(draws[:, :: draws.shape[1] // 10]))
        if key not in self._known:
            self._known[key] = self._checkpoints.summary(key, lambda: diagnostics.mixing(draws, self._groups)._asdict())
        return Mixing(**{name: values.reshape(draws.shape[2:]) for name, values in self._known[key].items()})

    def _extended(self, every: int, stream: int) -> Fit:
        joined, old = self._checkpoints.joined, self.fit
        points = joined(*(points[:, (-1 - before) % every :: every] for before, points in self._waiting))
        self._waiting.clear()
        draws, quantities, log_likelihood = self._fitter.describe(self._target, points, self._centring, stream)
        flat = points.reshape(-1, points.shape[-1])
        some = flat[np.linspace(0, len(flat) - 1, min(CHECK_DRAWS, len(flat))).astype(int)]
        if old:
            further = every // old.facts["thinning"]
            kept = np.s_[:, further - 1 :: further]
            draws = {name: joined(old.draws.pop(name)[kept], draws.pop(name)) for name in quantities}
            log_likelihood = joined(old.log_likelihood[kept], log_likelihood)
            some = np.concatenate([old.points[::2], some[::2]])
        stats, mixing = thinned_stats(self.stats, every), old.mixing if old else {}
        return Fit(draws, quantities, log_likelihood, some, self._centring, stats, mixing, facts={"thinning": every})


def _worst(parts: list[Mixing]) -> Mixing:
    r_hat, ess = (np.concatenate([np.ravel(values) for values in column]) for column in zip(*parts, strict=True))
    return Mixing(np.fmax.reduce(r_hat), np.fmin.reduce(ess))
