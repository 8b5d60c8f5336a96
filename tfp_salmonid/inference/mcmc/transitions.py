"""TFP's HMC, as a `Schedule` asks: a chunk of draws of one chain, or of many in lockstep, as one XLA program.

Given the shared variables the blocks are independent, so one gradient can move them all, while each accepts or rejects
for itself. Steps then need not shrink as blocks are added, and a hard block holds up no other. Whitening lets every
block follow a move of the shared variables, so little is lost by taking turns.

Step sizes, log densities and acceptance have a row for each block, for each cluster, and for the shared variables.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from tfp_salmonid.backend import Tensors, tf, tfp
from tfp_salmonid.inference.density.target import Graphs
from tfp_salmonid.inference.mcmc.schedule import Move, Schedule, levels
from tfp_salmonid.inference.mcmc.whitened import Geometry
from tfp_salmonid.inference.runtime.programs import Program
from tfp_salmonid.inference.runtime.reproducible_sums import reproducible_sums

# A path whose log acceptance ratio is below this has diverged.
_DIVERGED = -1000.0
# A chance of acceptance this low shows a narrow tail, long before any path diverges in it. For tuning, it counts as
# so many rejections.
_NEAR_DIVERGENCE, _DIVERGENCE_COST = 0.02, 5


class Chunk(NamedTuple):
    """Where a chunk of draws ends, each draw's acceptance by row, and its trace. Any chains are the first axis."""

    whitened: Any
    accepted: Any
    trace: Tensors


class _Chain(NamedTuple):
    """`value` is the log density by row. It and the gradient are `is_stale` where only some rows' are known.

    The rest, from `accepted` on, are of the present draw's moves so far.
    """

    whitened: Any
    value: Any
    gradient: Any
    is_stale: Any
    accepted: Any
    tries: Any
    near_divergences: Any
    diverged: Any
    leapfrogs: Any
    energy: Any
    was_cut_short: Any
    trial_gain: Any


@functools.lru_cache(maxsize=4)
def program(graphs: Graphs, tree_depth: int | None, is_for_gpu: bool) -> Program:
    """Of a (position, schedule), a `Geometry` and the data. Only with a `tree_depth` can it make NUTS's moves."""

    def run(own: tuple[tf.Tensor, Schedule], geometry: Geometry, data: Tensors) -> Chunk:
        start, schedule = own
        with reproducible_sums() if is_for_gpu else contextlib.nullcontext():
            kernel = _Kernel(graphs, geometry, data, start, tree_depth)
            return kernel.summary(tf.scan(kernel.draw, schedule, kernel.blank), schedule)

    return Program(run, graphs.joint, tree_depth, is_for_gpu)


class _Kernel:
    """Metropolis within Gibbs. Every move but a tree is one leapfrog path, so that the model is compiled only once."""

    def __init__(self, graphs: Graphs, geometry: Geometry, data: Tensors, start: tf.Tensor, depth: int | None) -> None:
        self.graphs, self.geometry, self.data, self.layout, self.depth = graphs, geometry, data, graphs.layout, depth
        self.level = levels(self.layout)
        # TensorFlow would copy a constant into the loops under a name that varies, and the compile cache would miss.
        self.zeros = zeros = tf.zeros(len(self.level), start.dtype) + 0 * start[..., :1]
        zero = zeros[..., 0]
        tallies = zeros, zeros, zeros, zeros > 0, tf.cast(zero, tf.int32), zero, zero > 0, zeros
        self.blank = _Chain(start, zeros, 0 * start, zero == 0, *tallies)

    def draw(self, last: _Chain, planned: Schedule) -> _Chain:
        def move(number: tf.Tensor, chain: _Chain) -> tuple[tf.Tensor, _Chain]:
            now = Schedule._make([planned.step_size, *(part[number] for part in planned[1:-1]), None])
            if not self.depth:
                return number + 1, self.path(chain, now)
            return number + 1, tf.cond(
                now.move == Move.TREE, lambda: self.tree(chain, now), lambda: self.path(chain, now)
            )

        first = tf.constant(0), _Chain(*last[:4], *self.blank[4:])
        return tf.while_loop(lambda number, _: number < planned.moves, move, first)[1]

    def path(self, last: _Chain, now: Schedule) -> _Chain:
        """An evaluation is a path of no length, and so is a jump, from its proposal."""
        is_all, is_jump = now.move == Move.ALL, (now.move == Move.JUMP) | (now.move == Move.SCREENED_JUMP)
        moving = tf.where(is_all, self.level == Move.SHARED, now.move == self.level) & (self.zeros == 0)
        path_seed, luck_seed, jump_seed = tf.unstack(tf.random.split(now.seed, 3))
        luck, step = self.luck_and_step(now, luck_seed)
        step = tf.where(is_all, step[..., -1:], tf.where(moving, step, self.zeros))
        origin, odds, sign = staying = last.whitened, self.zeros, self.zeros
        if self.geometry.modes:
            origin, odds, sign = tf.cond(
                now.move >= Move.JUMP, lambda: self.jump(last, now.move, jump_seed), lambda: staying
            )
        force = self.by_coordinate(_force(step))
        leapfrogs = tf.where((now.move == Move.EVALUATE) & ~tf.reduce_any(last.is_stale), 0, now.leapfrogs)
        whitened, end = self.leapfrog(origin, last, step, force, leapfrogs, path_seed)
        kinetic = self.row_sums(end.final_momentum[0] ** 2 - end.initial_momentum[0] ** 2) / 2
        log_ratio = self.with_those_below(end.target_log_prob - last.value - kinetic) + odds
        if "block_ties" in self.data:
            # Tied blocks stand or fall together.
            ties = tf.concat([self.data["block_ties"], tf.range(self.layout.blocks, len(self.level))], 0)
            log_ratio, luck = (tf.gather(x, ties, axis=-1) for x in (_sums(log_ratio, ties, len(self.level)), luck))
        log_ratio = tf.where(tf.math.is_finite(log_ratio), log_ratio, self.zeros + 2 * _DIVERGED)
        chance = tf.exp(tf.minimum(log_ratio, 0))
        taken = (luck < chance) & tf.where(is_jump, self.level == Move.BLOCKS, moving)
        taken = self.with_those_above(taken) | (now.move == Move.EVALUATE)
        is_whole = tf.reduce_all(taken[..., : self.layout.blocks], -1) & (is_jump | taken[..., -1])
        taken |= is_whole[..., None]
        energy = tf.reduce_sum(end.initial_momentum[0] ** 2, -1) / 2 - tf.reduce_sum(last.value, -1)
        return last._replace(
            whitened=tf.where(self.by_coordinate(taken), whitened, last.whitened),
            value=tf.where(taken, end.target_log_prob, last.value),
            gradient=tf.where(self.by_coordinate(taken), end.grads_target_log_prob[0] / force, last.gradient),
            is_stale=~is_whole & (last.is_stale | tf.reduce_any(taken, -1)),
            accepted=last.accepted + tf.where(moving, chance, self.zeros),
            tries=last.tries + tf.cast(moving, chance.dtype),
            near_divergences=last.near_divergences + tf.cast(moving & (chance < _NEAR_DIVERGENCE), chance.dtype),
            diverged=last.diverged | (moving & (log_ratio < _DIVERGED)),
            leapfrogs=last.leapfrogs + leapfrogs,
            energy=tf.where(moving[..., -1], energy, last.energy),
            trial_gain=sign * end.target_log_prob
            + tf.where(now.move == Move.SECOND_TRIAL, last.trial_gain, self.zeros),
        )

    def luck_and_step(self, now: Schedule, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """For each row."""
        both = tf.random.stateless_uniform([2, *self.zeros.shape], seed, dtype=self.zeros.dtype, alg="threefry")
        luck, jitter = tf.unstack(both)
        return luck, tf.minimum(now.step_size * (0.85 + 0.3 * jitter), now.longest_step)

    def leapfrog(
        self, origin: tf.Tensor, last: _Chain, step: tf.Tensor, force: tf.Tensor, count: tf.Tensor, seed: Any
    ) -> tuple[tf.Tensor, Any]:
        @tf.custom_gradient
        def log_density(whitened: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            by_block, by_cluster, shared, gradient = self.geometry.terms(self.graphs, whitened, self.data)
            # A block that diverges must not spoil the rows that are standing still.
            gradient = tf.where(tf.math.is_finite(gradient), gradient, self.blank.gradient)
            return self.joined(by_block, by_cluster, shared), lambda _: force * gradient

        kernel, settings = tfp.mcmc.UncalibratedHamiltonianMonteCarlo, (self.by_coordinate(step), count)
        # Asking TFP to bootstrap the true kernel would compile the model twice.
        known = kernel(self.row_sums, *settings).bootstrap_results(last.whitened)
        known = known._replace(target_log_prob=last.value, grads_target_log_prob=[force * last.gradient])
        return kernel(log_density, *settings).one_step(origin, known, seed)

    def tree(self, last: _Chain, now: Schedule) -> _Chain:
        """NUTS, for one chain. The last row stands for all."""

        @tf.custom_gradient
        def log_density(whitened: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            value, _, gradient = self.geometry.terms(self.graphs, whitened, self.data).total()
            return value, lambda upstream: upstream * gradient

        tree_seed, luck_seed = tf.unstack(tf.random.split(now.seed))
        step = self.luck_and_step(now, luck_seed)[1][-1]
        kernel = _CappedNuts(log_density, step, self.depth)
        kernel.depth = tf.cast(tf.round(tf.experimental.numpy.log2(tf.cast(now.leapfrogs, tf.float32))), tf.int32)
        known = tfp.mcmc.NoUTurnSampler(tf.reduce_sum, step, 1).bootstrap_results(last.whitened)
        known = known._replace(target_log_prob=tf.reduce_sum(last.value), grads_target_log_prob=[last.gradient])
        whitened, end = kernel.one_step(last.whitened, known, tree_seed)
        is_last = self.level == Move.SHARED
        return _Chain(
            whitened,
            tf.where(is_last, end.target_log_prob, self.zeros),
            end.grads_target_log_prob[0],
            self.blank.is_stale,
            last.accepted + tf.where(is_last, tf.exp(end.log_accept_ratio), self.zeros),
            last.tries + is_last.astype(float),
            last.near_divergences + tf.cast(end.has_divergence & is_last, step.dtype),
            last.diverged | (end.has_divergence & is_last),
            last.leapfrogs + end.leapfrogs_taken,
            -end.energy,
            last.was_cut_short | end.reach_max_depth,
            last.trial_gain,
        )

    def jump(self, last: _Chain, move: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """A proposal in other modes; each row's Hastings correction; and 1 for the blocks that go, or else -1.

        For tied blocks it is delayed acceptance (Christen and Fox 2005). Each block goes in one of two trials, by the
        toss of a coin, which shows what it would gain. Those that pass on that evidence then go together, and the true
        density corrects for it. The same pair of trials would be as likely from where they land, so this is exact.
        """
        assert self.geometry.modes
        local, (jump_seed, tie_seed) = self.layout.split(last.whitened)[0], tf.unstack(tf.random.split(seed))
        there, odds = self.geometry.modes.jump(local, jump_seed)
        sign = tf.ones_like(odds)
        if "block_ties" in self.data:
            gain = last.trial_gain[..., : self.layout.blocks]
            coin, luck = tf.unstack(
                tf.random.stateless_uniform([2, *odds.shape], tie_seed, 0, 1, odds.dtype, alg="threefry")
            )
            is_screened, is_tried = move == Move.SCREENED_JUMP, (coin < 0.5) == (move == Move.FIRST_TRIAL)
            goes = tf.where(is_screened, luck < tf.exp(gain + odds), is_tried | (move == Move.JUMP))
            odds = tf.where(goes, tf.where(is_screened, -gain, odds), tf.zeros_like(odds))
            there, sign = tf.where(goes[..., None], there, local), tf.where(goes, sign, -sign)
        rest = last.whitened[..., self.layout.local :]
        whitened = tf.concat([tf.reshape(there, [*odds.shape[:-1], -1]), rest], -1)
        return whitened, *(tf.concat([part, self.zeros[..., self.layout.blocks :]], -1) for part in (odds, sign))

    def summary(self, done: _Chain, schedule: Schedule) -> Chunk:
        accepted = tf.math.divide_no_nan(done.accepted, done.tries)
        steps = tf.minimum(schedule.step_size, tf.reduce_max(schedule.longest_step, -1, keepdims=True))
        trace = {
            "point": tf.map_fn(self.geometry.point, done.whitened),
            "lp": tf.reduce_sum(done.value, -1),
            "energy": done.energy,
            "acceptance_rate": tf.reduce_sum(accepted, -1) / tf.reduce_sum(tf.sign(done.tries), -1),
            "n_steps": done.leapfrogs,
            "diverging": tf.reduce_any(done.diverged, -1),
            "step_size": tf.transpose(tf.reduce_mean(steps, -1) + tf.transpose(0 * done.energy)),
        } | ({"reached_max_treedepth": done.was_cut_short} if self.depth else {})
        by_draw = accepted - _DIVERGENCE_COST * tf.math.divide_no_nan(done.near_divergences, done.tries), trace
        if len(self.zeros.shape) > 1:
            by_draw = tf.nest.map_structure(lambda part: tf.experimental.numpy.swapaxes(part, 0, 1), by_draw)
        return Chunk(done.whitened[-1], *by_draw)

    def parted(self, rows: tf.Tensor) -> list[tf.Tensor]:
        return tf.split(rows, [self.layout.blocks, -1, 1], -1)

    def joined(self, blocks: tf.Tensor, clusters: tf.Tensor, shared: tf.Tensor) -> tf.Tensor:
        return tf.concat([blocks, clusters, shared] if self.layout.cluster_width else [blocks, shared], -1)

    def with_those_below(self, rows: tf.Tensor) -> tf.Tensor:
        """A cluster's move also changes the density of its blocks, and the shared variables' move changes all."""
        blocks, clusters, _ = self.parted(rows)
        if self.layout.cluster_width:
            clusters += _sums(blocks, self.geometry.whitener.cluster_of, self.layout.clusters)
        return self.joined(blocks, clusters, tf.reduce_sum(rows, -1, keepdims=True))

    def with_those_above(self, taken: tf.Tensor) -> tf.Tensor:
        blocks, clusters, shared = self.parted(taken)
        if self.layout.cluster_width:
            blocks |= tf.gather(clusters, self.geometry.whitener.cluster_of, axis=-1)
        return self.joined(blocks, clusters, shared) | shared

    def by_coordinate(self, rows: tf.Tensor) -> tf.Tensor:
        widths = self.layout.width, self.layout.cluster_width, self.layout.shared
        parts = zip(self.parted(rows), widths, strict=True)
        spread = (tf.broadcast_to(own[..., None], [*own.shape, width]) for own, width in parts)
        return self.joined(*(tf.reshape(own, [*own.shape[:-2], own.shape[-2:].num_elements()]) for own in spread))

    def row_sums(self, vector: tf.Tensor) -> tf.Tensor:
        return self.joined(*(tf.reduce_sum(level, -1) for level in self.layout.split(vector)))


class _CappedNuts(tfp.mcmc.NoUTurnSampler):
    """NUTS whose depth can be lowered without a new compile."""

    depth: tf.Tensor

    @property
    def max_tree_depth(self) -> tf.Tensor:
        return self.depth


def _force(step: tf.Tensor) -> tf.Tensor:
    """With its gradient multiplied by this, a leapfrog step turns a standard normal exactly, and keeps its energy.

    Only the whitened posterior's departure from that then causes rejections, as in split HMC (Shahbaba et al. 2014).
    Any multiple leaves the path reversible and its volume the same, so the sampler stays exact.
    """
    return 2 / (1 + tf.sqrt(1 - tf.minimum(step, 1) ** 2))


def _sums(rows: tf.Tensor, labels: tf.Tensor, count: int) -> tf.Tensor:
    """By label, along the last axis."""
    return tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(rows), labels, count))
