"""What the progress bar and TensorBoard show of HMC while it runs."""

from collections.abc import Mapping

import numpy as np

from tfp_salmonid.inference.density.layout import NonCentring
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import diagnostics
from tfp_salmonid.inference.mcmc.schedule import CHUNK
from tfp_salmonid.inference.runtime.monitor import Stage

_EVERY, _TRACED_CHAINS, _FEW_VALUES = 50, 4, 6


def report_chunk(stage: Stage, group: str, trace: Mapping[str, np.ndarray]) -> None:
    stage.advance(CHUNK, f"step {trace['step_size'].mean():.3f}, {trace['n_steps'].mean():.0f} leapfrog steps")
    means = {name: trace[name].mean() for name in ("lp", "acceptance_rate", "step_size", "n_steps")}
    stage.scalars(group, divergences=trace["diverging"].sum(), **means)


class LiveDraws:
    """Running R-hat and ESS of the population's parameters, with their traces and histograms."""

    def __init__(self, stage: Stage, target: Target, centring: NonCentring, superchains: int) -> None:
        self._stage, self._target, self._centring, self._superchains = stage, target, centring, superchains
        variables = target.layout.variables
        self._followed = target.layout.mask([name for name, variable in variables.items() if not variable.scale])
        self._shown = [
            name for name, variable in variables.items() if not variable.scale and variable.size <= _FEW_VALUES
        ]
        self._chunks: list[np.ndarray] = []

    def add(self, points: np.ndarray) -> None:
        stage = self._stage
        if not stage.is_logged:
            return
        self._chunks.append(points[..., self._followed])
        # A diagnosis of all the draws so far takes longer as they grow, so it comes less often.
        if stage.done % (_EVERY * (1 + stage.done // 1000)):
            return
        mixing = diagnostics.mixing(np.concatenate(self._chunks, axis=1), self._superchains)
        stage.scalars("hmc", running_r_hat=np.fmax.reduce(mixing.r_hat), running_ess=np.fmin.reduce(mixing.ess))
        values = self._target.values(points[:_TRACED_CHAINS].reshape(-1, points.shape[-1]), self._centring)
        for name in self._shown:
            for number, draws in enumerate(values[name].reshape(len(values[name]), -1).T):
                label = name if values[name].ndim == 1 else f"{name}_{number}"
                stage.histogram(f"posterior/{label}", draws)
                stage.scalars(f"trace/{label}", **{f"chain_{n}": x for n, x in enumerate(draws[CHUNK - 1 :: CHUNK])})
