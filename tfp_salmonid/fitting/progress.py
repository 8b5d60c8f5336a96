"""After a round of HMC: whether to stop, to go on, or to tune the sampler again and discard the draws."""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.inference.mcmc.diagnostics import MAX_DIVERGING, Mixing

# Chains this far apart after a round had not finished warming up.
UNSETTLED_R_HAT = 1.1
# Draws are far from enough if this many times as many are needed.
_FAR = 2.0
_RETRIES = 2


class Retunings(NamedTuple):
    """Those that a fit has had so far."""

    times: int = 0
    with_smaller_steps: int = 0


class Progress(NamedTuple):
    """The `worst` of all quantities and the share of `diverging` draws, after `done` chunks of at most `cap`."""

    worst: Mixing
    diverging: float
    done: int
    cap: int

    @property
    def is_last(self) -> bool:
        return bool(self.worst.draws_needed <= 1 or self.done == self.cap)

    @property
    def goal(self) -> int:
        """The chunks to have made by the end of the next round."""
        return min(int(np.ceil(self.done * np.clip(self.worst.draws_needed, 1.1, 1.5))), self.cap)

    @property
    def effort(self) -> float:
        """How much more work each further draw should get, so that the `cap` does not run out."""
        return float(np.clip(2 * self.done * (self.worst.draws_needed - 1) / max(self.cap - self.done, 1), 1, 3))

    def calls_for_retuning(self, tried: Retunings) -> bool:
        """Divergences earn further tries until steps have been made smaller, since more draws cannot cure them."""
        is_far = self.worst.draws_needed > _FAR and not self.is_last
        is_stuck = self.worst.r_hat > UNSETTLED_R_HAT and not self.is_last
        # A few too many divergences may average out, but that is a poor bet when most of the draws are still to come.
        diverges = self.diverging > MAX_DIVERGING * (1 if self.is_last or is_far else 1.5)
        return bool((is_stuck and tried.times < _RETRIES) or (diverges and tried.with_smaller_steps < _RETRIES))
