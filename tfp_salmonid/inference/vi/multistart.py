"""ADVI from several starts to one converged fit, in moves short enough to save between."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tfp_salmonid.errors import FitError
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.checkpoints import Arrays
from tfp_salmonid.inference.vi import advi
from tfp_salmonid.inference.vi.restarts import restart_blocks

# A rival optimum within this much ELBO of the best is kept, and a start well behind that is dropped early.
CLOSE_RIVAL = 10.0
# A fit has levelled off once so many of its steps are averaged.
_LEVEL = 3
Values = Sequence[Mapping[str, np.ndarray]]


class Multistart(NamedTuple):
    """`gains` are the states' latest changes in ELBO. Once it is decided, the best state comes first, and then its
    close rivals, each `behind` by so much at that time.
    """

    states: tuple[advi.State, ...] = ()
    gains: tuple[float, ...] = ()
    behind: tuple[float, ...] = ()
    restarts_made: int = 0

    def arrays(self) -> Arrays:
        states = {f"{n}_{name}": part for n, state in enumerate(self.states) for name, part in state.arrays().items()}
        return states | {name: np.asarray(getattr(self, name)) for name in self._fields[1:]}

    @staticmethod
    def of(arrays: Arrays) -> "Multistart":
        states = tuple(
            advi.State.of({name.partition("_")[2]: part for name, part in arrays.items() if name.startswith(f"{n}_")})
            for n in range(len(arrays["gains"]))
        )
        return Multistart(states, tuple(arrays["gains"]), tuple(arrays["behind"]), int(arrays["restarts_made"]))


def step(
    target: Target,
    search: Multistart,
    starts: Values,
    restarts: Values,
    seed: int,
    watch: Callable[[advi.State], None],
    is_for_hmc: bool = False,
) -> Multistart | None:
    """The search after one more piece of work, or None if it is over. HMC needs only a fit that has levelled off."""
    states = search.states
    if not search.behind:
        if len(states) == len(starts) or any(state.steps for state in states):
            return _compare_starts(target, search, seed, watch)
        state = advi.init(target, target.layout.flatten(starts[len(states)]), seed)
        return Multistart((*states, state), (*search.gains, max(50, target.layout.size / 20)))
    best, waiting = states[0], restarts[search.restarts_made :]
    # Two steps bring the shared variables close enough to judge each block by.
    if waiting and best.steps >= 2:
        best = restart_blocks(target, best, waiting[0], seed)
        return search._replace(states=(best, *states[1:]), restarts_made=search.restarts_made + 1)
    if best.converged or best.steps >= advi.MAX_STEPS or (is_for_hmc and best.averaged >= _LEVEL):
        return None
    watch(best := advi.step(target, best, seed))
    return search._replace(states=(best, *states[1:]))


def _compare_starts(target: Target, search: Multistart, seed: int, watch: Callable[[advi.State], None]) -> Multistart:
    """Step each start that has neither levelled off nor fallen too far behind; if only the leader is left, decide."""
    states, gains = list(search.states), list(search.gains)
    lead = max(state.elbo for state in states)
    running = [
        position
        for position, state in enumerate(states)
        if state.averaged < _LEVEL
        and state.steps < advi.MAX_STEPS // 2
        and not state.elbo + 2 * gains[position] < lead - 3 * CLOSE_RIVAL
    ]
    if len(running) < 2 and all(states[position].elbo == lead for position in running):
        if not np.isfinite(lead):
            raise FitError("ADVI found no finite ELBO. Check the data, and narrow any very wide priors.")
        close = sorted((state for state in states if lead - state.elbo < CLOSE_RIVAL), key=lambda state: -state.elbo)
        return Multistart(tuple(close), (0.0,) * len(close), tuple(lead - state.elbo for state in close))
    for position in running:
        before, states[position] = states[position].elbo, advi.step(target, states[position], seed)
        gains[position] = abs(states[position].elbo - before) if np.isfinite(before) else np.inf
        watch(states[position])
    distinct: list[int] = []
    for position in np.argsort([-state.elbo for state in states], kind="stable"):
        if not any(_is_same_solution(states[position].gaussian, states[better].gaussian) for better in distinct):
            distinct.append(position)
    return Multistart(tuple(states[n] for n in distinct), tuple(gains[n] for n in distinct))


def _is_same_solution(one: advi.Gaussian, other: advi.Gaussian) -> bool:
    return bool(np.all((one.mean - other.mean) ** 2 < other.whitener.variances()))
