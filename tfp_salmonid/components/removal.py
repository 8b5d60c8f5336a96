"""Catches by pass and length class, with the number of fish present summed out."""

from collections.abc import Callable
from typing import Any

from tfp_salmonid.backend import tf, tfd, tfp


@tf.custom_gradient
def quick_log(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """XLA takes float64 logarithms one at a time. A float32 one and a Newton step are as exact, and vectorise."""
    result = tf.cast(tf.math.log(tf.cast(x, tf.float32)), x.dtype)
    if x.dtype != tf.float32:
        miss = x * tf.exp(-result) - 1
        result += miss - miss * miss / 2
    return result, lambda upstream: upstream / x


def pass_shares(
    capture_logit: tf.Tensor, fished: tf.Tensor, decline: tf.Tensor | None = None, effort: tf.Tensor | None = None
) -> tf.Tensor:
    """[..., passes, classes]: p (1 - p)^(r - 1) on each pass whose catch was recorded.

    With `decline` [..., passes], the fish left for a pass are caught with probability p / (1 + decline).
    With `effort` [..., passes], a pass's probability p becomes 1 - (1 - p)^effort.
    """
    if effort is not None:
        return tf.stack(_by_effort(capture_logit, fished, decline, effort), axis=-2)
    return tf.stack(_by_pass(tf.sigmoid(capture_logit), tf.sigmoid(-capture_logit), fished, decline), axis=-2)


def _by_pass(caught: tf.Tensor, missed: tf.Tensor, fished: tf.Tensor, decline: tf.Tensor | None) -> list[tf.Tensor]:
    shares, declines = [caught], [] if decline is None else _columns(decline)
    for earlier in range(1, fished.shape[-1]):
        change = (missed + declines[earlier - 1]) / (1 + declines[earlier]) if declines else missed
        shares.append(shares[-1] * change)
    return [share * made for share, made in zip(shares, _columns(fished), strict=True)]


def _by_effort(logit: tf.Tensor, fished: tf.Tensor, decline: tf.Tensor | None, effort: tf.Tensor) -> list[tf.Tensor]:
    shares, log_left, log_escape = [], tf.zeros_like(logit), -tf.nn.softplus(logit)
    for earlier, (made, own) in enumerate(zip(_columns(fished), _columns(effort), strict=True)):
        if decline is not None and earlier:
            log_escape = tf.math.log1p(-tf.sigmoid(logit) / (1 + decline[..., earlier, None]))
        shares.append(-tf.math.expm1(own * log_escape) * tf.exp(log_left) * made)
        log_left += own * log_escape
    return shares


def _columns(by_pass: tf.Tensor) -> list[tf.Tensor]:
    return tf.split(by_pass, by_pass.shape[-1], -1)


class RemovalCatch(tfd.Distribution):
    """One survey's catch, [passes, classes + 1]. The last column counts fish that were not measured.

    Each class holds a Poisson number of fish, or a negative binomial one if `dispersion` is given, and
    each pass removes a binomial share. Catches are then independent Poisson, or negative multinomial.
    `measured` is the chance, by pass, that a caught fish is measured; None means that all are.
    `decline` and `effort` are those of `capture.Passes`.

    With both `dispersion` and unmeasured fish there is no closed form. The unmeasured count is then
    Poisson around its exact mean given the measured catch.
    """

    omits_only_data = True

    def __init__(
        self,
        expected: tf.Tensor,
        capture_logit: tf.Tensor,
        fished: tf.Tensor,
        measured: tf.Tensor | None = None,
        dispersion: tf.Tensor | None = None,
        decline: tf.Tensor | None = None,
        effort: tf.Tensor | None = None,
        name: str = "RemovalCatch",
    ) -> None:
        parameters = dict(locals())
        self.expected, self.capture_logit, self.fished = expected, capture_logit, fished
        self.measured, self.dispersion, self.decline, self.effort = measured, dispersion, decline, effort
        super().__init__(expected.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
        vector = tfp.util.ParameterProperties(event_ndims=1)
        names = ("expected", "capture_logit", "fished", "measured", "dispersion", "decline", "effort")
        return dict.fromkeys(names, vector)

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([self.fished.shape[-1], self.expected.shape[-1] + 1])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._event_shape().as_list())

    def _default_event_space_bijector(self) -> None:
        return None

    def _unnormalized_log_prob(self, value: tf.Tensor) -> tf.Tensor:
        # Passes are kept as a list: XLA fuses a sum of separate arrays, but not one along a short axis.
        catches, unmeasured = tf.unstack(value[..., :-1], axis=-2), value[..., -1]
        total, odds = sum(catches), tf.exp(-self.capture_logit)
        caught = 1 / (1 + odds)
        if self.effort is None:
            shares = _by_pass(caught, odds * caught, self.fished, self.decline)
        else:
            shares = _by_effort(self.capture_logit, self.fished, self.decline, self.effort)
        by_class = total * quick_log(self.expected)
        for catch, share, made in zip(catches, shares, _columns(self.fished), strict=True):
            by_class += catch * quick_log(share + (1 - made))
        seen = shares if self.measured is None else map(tf.multiply, shares, _columns(self.measured))
        mean = self.expected * sum(seen)
        present = self.expected
        if (k := self.dispersion) is None:
            by_class -= mean
        else:
            by_class += tf.math.lgamma(k + total) - tf.math.lgamma(k) - total * tf.math.log(k)
            by_class -= (k + total) * tf.math.log1p(mean / k)
            present *= (k + total) / (k + mean)
        result = tf.reduce_sum(by_class, -1)
        if self.measured is not None:
            # The 1 keeps the logarithm's gradient finite on passes that were not made.
            by_pass = tf.linalg.matvec(tf.stack(shares, axis=-2), present)
            log_mean = tf.math.log(by_pass + (1 - self.fished))
            result += tf.reduce_sum(unmeasured * log_mean - (1 - self.measured) * by_pass, -1)
        return result

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        measured = tf.ones_like(self.fished) if self.measured is None else self.measured
        counts = tf.reduce_sum(value[..., :-1], -1)
        by_pass = tf.math.xlogy(counts, measured * self.fished)
        by_pass += tf.math.xlogy(value[..., -1], (1 - measured) * self.fished)
        constant = tf.reduce_sum(by_pass, -1) - tf.reduce_sum(tf.math.lgamma(value + 1), [-2, -1])
        return self._unnormalized_log_prob(value) + constant

    def _sample_n(self, n: int, seed: Any = None) -> tf.Tensor:
        clumping_seed, catch_seed = tfp.random.split_seed(seed)
        present = self.expected + tf.zeros([n, *self.batch_shape, 1], self.dtype)
        if self.dispersion is not None:
            k = self.dispersion + tf.zeros_like(present)
            present *= tfd.Gamma(k, k).sample(seed=clumping_seed)
        mean = present[..., None, :] * pass_shares(self.capture_logit, self.fished, self.decline, self.effort)
        seen = mean if self.measured is None else mean * self.measured[..., None]
        rate = tf.concat([seen, tf.reduce_sum(mean - seen, -1, keepdims=True)], -1)
        return tf.where(rate > 0, tfd.Poisson(tf.maximum(rate, 1e-30)).sample(seed=catch_seed), tf.zeros_like(rate))
