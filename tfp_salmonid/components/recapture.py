"""The catch of a recapture run, given its marking run, with the number of fish present summed out."""

from typing import Any

from tfp_salmonid.backend import Tensors, tf, tfd, tfp
from tfp_salmonid.components.removal import quick_log

# The log of a weight that is as good as 0, and yet has a gradient.
_NEVER = -1e30


def recapture_run(
    expected: tf.Tensor,
    marking_logit: tf.Tensor,
    recapture_logit: tf.Tensor,
    data: Tensors,
    dispersion: tf.Tensor | None = None,
) -> "RecaptureRun":
    """The node for `data["recapture_run"]`, from the arrays of `data.mark_counts.Marks`.

    The marking run is the first and only pass of a `RemovalCatch` with this `expected`, `marking_logit` and
    `dispersion`. With a dispersion, its `catch` and any `measured` are read from `data` too.
    """
    missed = expected * tf.sigmoid(-marking_logit)
    if dispersion is not None:
        seen = tf.sigmoid(marking_logit) * (data["measured"][..., :1] if "measured" in data else 1)
        caught = data["catch"][..., 0, :-1]
        missed, dispersion = missed * (dispersion + caught) / (dispersion + expected * seen), dispersion + caught
    made, marked, unmarked = data["recapture_made"], data["released_marked"], data["released_unmarked"]
    repeats, measured = data.get("recapture_repeats"), data.get("recapture_measured")
    return RecaptureRun(missed, recapture_logit, made, marked, unmarked, repeats, measured, dispersion)


class RecaptureRun(tfd.Distribution):
    """One survey's second run, [2, classes + 1]: its unmarked fish, and then its recaptures.

    Recaptures are a binomial share of the fish released `marked`. Unmarked fish are the same share of those released
    `unmarked` and of those that the marking run missed. The number missed is Poisson with mean `missed`, or negative
    binomial if `dispersion` is given. `repeats` lists the fish released unmarked, and is None if there are none.
    Where the run was not `made`, nothing is caught.

    `measured` is the chance that an unmarked fish is measured; None means that all are. The last column counts the
    rest, as Poisson. That is exact unless fish were released unmarked or there is a dispersion.
    """

    omits_only_data = True

    def __init__(
        self,
        missed: tf.Tensor,
        capture_logit: tf.Tensor,
        made: tf.Tensor,
        marked: tf.Tensor,
        unmarked: tf.Tensor,
        repeats: tf.Tensor | None = None,
        measured: tf.Tensor | None = None,
        dispersion: tf.Tensor | None = None,
        name: str = "RecaptureRun",
    ) -> None:
        parameters = dict(locals())
        self.missed, self.capture_logit, self.made = missed, capture_logit, made
        self.marked, self.unmarked, self.repeats = marked, unmarked, repeats
        self.measured, self.dispersion = measured, dispersion
        super().__init__(missed.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
        names = ("missed", "capture_logit", "made", "marked", "unmarked", "measured", "dispersion")
        vectors = dict.fromkeys(names, tfp.util.ParameterProperties(event_ndims=1))
        return vectors | {"repeats": tfp.util.ParameterProperties(event_ndims=2)}

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([2, self.marked.shape[-1] + 1])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._event_shape().as_list())

    def _default_event_space_bijector(self) -> None:
        return None

    def _unnormalized_log_prob(self, value: tf.Tensor) -> tf.Tensor:
        new, again = tf.unstack(value[..., :-1], axis=-2)
        odds = tf.exp(-self.capture_logit)
        capture, log_capture = 1 / (1 + odds), -quick_log(1 + odds)
        log_escape, log_missed = log_capture - self.capture_logit, quick_log(self.missed)
        seen, log_unseen = capture * self.made, log_escape
        if self.measured is not None:
            seen, log_unseen = seen * self.measured, quick_log(capture * (odds + (1 - self.measured)))
        by_class = (again + new) * log_capture + (self.marked - again) * log_escape + new * log_missed
        by_class += self.unmarked * log_unseen
        mean, present, log_ratio = self.missed * seen, self.missed, -log_missed - log_unseen
        if (k := self.dispersion) is None:
            by_class -= mean
        else:
            by_class += tf.math.lgamma(k + new) - tf.math.lgamma(k) - new * tf.math.log(k)
            by_class -= (k + new) * tf.math.log1p(mean / k)
            present, log_ratio = present * (k + new) / (k + mean), log_ratio + tf.math.log(k + mean)
        if self.repeats is not None:
            by_class += self._log_repeats(new, log_ratio)
        result = tf.reduce_sum(by_class, -1)
        if self.measured is not None:
            caught = tf.reduce_sum(capture * (present + self.unmarked), -1)
            result += value[..., 0, -1] * tf.math.log(caught) - (self.made * (1 - self.measured))[..., 0] * caught
        return result

    def _log_repeats(self, new: tf.Tensor, log_ratio: tf.Tensor) -> tf.Tensor:
        """The log of a sum over how many `new` fish the marking run had caught too, relative to its term for none.

        It has a term for each fish released unmarked, so its cost does not grow with the classes that have none.
        """
        cell, rank = self.repeats[0], tf.cast(self.repeats[1], self.dtype)  # type: ignore[index]
        cells, zeros = self.unmarked.shape.num_elements(), tf.zeros_like(new + log_ratio)

        def by_term(by_class: tf.Tensor) -> tf.Tensor:
            return tf.gather(tf.transpose(tf.reshape(by_class, [-1, cells])), cell)

        rank, released, lgamma = rank[:, None], by_term(self.unmarked), tf.math.lgamma
        caught = by_term(new if new.shape == self.unmarked.shape else new + zeros)
        others = tf.maximum(caught - rank, 0)
        terms = lgamma(released + 1) - lgamma(released - rank + 1) - lgamma(rank + 1)
        terms += lgamma(caught + 1) - lgamma(others + 1) + rank * by_term(log_ratio + zeros)
        if self.dispersion is not None:
            k = by_term(self.dispersion + zeros)
            terms += lgamma(k + others) - lgamma(k + caught)
        terms = tf.where(rank <= caught, terms, tf.constant(_NEVER, self.dtype))
        top = tf.stop_gradient(tf.maximum(tf.math.unsorted_segment_max(terms, cell, cells), 0))
        total = tf.exp(-top) + tf.math.unsorted_segment_sum(tf.exp(terms - tf.gather(top, cell)), cell, cells)
        return tf.reshape(tf.transpose(top + quick_log(total)), tf.shape(zeros))

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        new, again = tf.unstack(value[..., :-1], axis=-2)
        measured = tf.ones_like(self.made) if self.measured is None else self.measured
        by_class = tf.math.lgamma(self.marked + 1) - tf.math.lgamma(self.marked - again + 1)
        by_class += tf.math.xlogy(new, measured * self.made)
        constant = tf.reduce_sum(by_class, -1) - tf.reduce_sum(tf.math.lgamma(value + 1), [-2, -1])
        constant += tf.math.xlogy(value[..., 0, -1], ((1 - measured) * self.made)[..., 0])
        return self._unnormalized_log_prob(value) + constant

    def _sample_n(self, n: int, seed: Any = None) -> tf.Tensor:
        seeds = iter(tfp.random.split_seed(seed, 5))
        zeros = tf.zeros([n, *self.batch_shape, self.marked.shape[-1]], self.dtype)
        missed, capture = self.missed + zeros, tf.sigmoid(self.capture_logit) + zeros

        def some(fish: tf.Tensor, chance: tf.Tensor) -> tf.Tensor:
            return tfd.Binomial(fish + zeros, probs=chance + zeros).sample(seed=next(seeds))

        if self.dispersion is not None:
            missed *= tfd.Gamma(self.dispersion + zeros, self.dispersion + zeros).sample(seed=next(seeds))
        new = self.made * tfd.Poisson(tf.maximum(missed * capture, 1e-30)).sample(seed=next(seeds))
        new += some(self.unmarked, capture)
        seen = new if self.measured is None else some(new, self.measured)
        unmeasured = tf.reduce_sum(new - seen, -1, keepdims=True)
        rows = [seen, unmeasured], [some(self.marked, capture), tf.zeros_like(unmeasured)]
        return tf.stack([tf.concat(row, -1) for row in rows], -2)
