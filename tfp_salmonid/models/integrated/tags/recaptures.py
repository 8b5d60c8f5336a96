"""What follows a fish's tagging: the occasions on which it is caught, and its lengths then."""

import math
from typing import Any, NamedTuple

from tfp_salmonid.age_structure.population import to_age
from tfp_salmonid.backend import tf, tfd, tfp
from tfp_salmonid.components.lengths import box_cox
from tfp_salmonid.components.removal import quick_log
from tfp_salmonid.models.integrated.inputs import IntegratedInputs

UNMEASURED = -1.0
_IMPOSSIBLE = -1e9


class Ranks(NamedTuple):
    """How a fish's rank, its standard score in its cohort, changes from one capture to the next."""

    # Minus the log of the correlation between two ranks has three parts: with growth, with time, and at once.
    by_growth: tf.Tensor
    by_year: tf.Tensor
    noise: tf.Tensor
    # The degrees of freedom of Student's t, less 2.
    tails: tf.Tensor

    def next(self, rank: Any, growth: tf.Tensor, years: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Its mean and variance, after the cohort's log length has risen by `growth`."""
        correlation = tf.exp(-self.by_growth * tf.sqrt(growth * growth + 1e-4) - self.by_year * years - self.noise)
        return correlation * rank, 1 - correlation * correlation + 1e-4

    def peak_log_prob(self, variance: tf.Tensor, inverse_sd: tf.Tensor) -> tf.Tensor:
        """Of a transformed length whose rank is at its mean."""
        constant = tf.math.lgamma((self.tails + 3) / 2) - tf.math.lgamma(self.tails / 2 + 1)
        return constant + quick_log(inverse_sd * inverse_sd / (variance * math.pi * self.tails)) / 2


class TagRates(NamedTuple):
    """The first six are by [..., sites, occasions, ages], and the rest by [...]. Survival is to the occasion."""

    log_survival: tf.Tensor
    detection: tf.Tensor
    log_density: tf.Tensor
    log_length: tf.Tensor
    # Of single cohorts, to ages beyond the last. The open age's mean stays put, but each of its fish grows.
    log_followed: tf.Tensor
    log_cv: tf.Tensor
    skew: tf.Tensor
    ranks: Ranks
    loss: tf.Tensor


class Lengths(NamedTuple):
    """Cohorts on the scale on which `components.lengths.normals` has them normal."""

    mean: tf.Tensor
    inverse_sd: tf.Tensor
    log_length: tf.Tensor


def power_of(rates: TagRates) -> tf.Tensor:
    """[..., 1, 1]"""
    return 1 - rates.skew[..., None, None]


def cohort_lengths(rates: TagRates, log_length: tf.Tensor) -> Lengths:
    cv, power = to_age(tf.exp(rates.log_cv), log_length.shape[-1]), power_of(rates)[..., None]
    mean = box_cox(log_length - rates.skew[..., None, None, None] * cv**2 / 2, power)
    return Lengths(mean, 1 / (cv * (1 + power * mean)), log_length)


class Recaptures(tfd.Distribution):
    """For each tagged fish, its length on every occasion: 0 if it was not caught, and -1 if it was not measured.

    It is conditional on the first capture, whose own occasion holds 0. This is the plain forward algorithm, which
    takes any histories. Fits use `kernels.by_survey`, which gives the same for the observed ones far sooner.
    """

    def __init__(self, rates: TagRates, data: IntegratedInputs, seasons: int, name: str = "Recaptures") -> None:
        parameters = dict(locals())
        self.rates, self._data, self.seasons = rates, data, seasons
        self._ranks = Ranks(*(part[..., None, None] for part in rates.ranks))
        super().__init__(rates.detection.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
        return {}

    def _batch_shape(self) -> tf.TensorShape:
        return self.rates.detection.shape[:-3].concatenate(self._data["release_site"].shape)

    def _batch_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._batch_shape().as_list())

    def _event_shape(self) -> tf.TensorShape:
        return self.rates.detection.shape[-2:-1]

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._event_shape().as_list())

    def _default_event_space_bijector(self) -> None:
        return None

    def _at(self, cells: Any, occasion: Any, age: tf.Tensor) -> Any:
        """[..., fish, any] of `cells`, for fish that were of these ages when they were tagged."""
        data, occasions = self._data, self.rates.detection.shape[-2]
        years = tf.maximum(occasion // self.seasons - data["release_occasion"] // self.seasons, 0)
        row = (data["release_site"] * occasions + occasion)[:, None]

        def taken(part: tf.Tensor) -> tf.Tensor:
            place = row * part.shape[-1] + tf.minimum(age + years[:, None], part.shape[-1] - 1)
            flat = tf.reshape(part, [*part.shape[:-3], -1])
            if place.shape.rank == 2:
                return tf.gather(flat, place, axis=-1)
            flat = tf.broadcast_to(flat, [*place.shape[:-2], flat.shape[-1]])
            return tf.gather(flat, place, axis=-1, batch_dims=place.shape.rank - 2)

        return tf.nest.map_structure(taken, cells)

    def _first_ranks(self, lengths: Lengths) -> tuple[tf.Tensor, tf.Tensor]:
        """By age at tagging: the log probability of that age, and the rank that the fish would have."""
        data, rates = self._data, self.rates
        cells = lengths, cohort_lengths(rates, rates.log_length), rates.log_density
        followed, own, log_density = self._at(cells, data["release_occasion"], self._ages())
        length = box_cox(data["release_log_length"][:, None], power_of(rates))
        weight = log_density + tf.math.log(own.inverse_sd) - ((length - own.mean) * own.inverse_sd) ** 2 / 2
        return tf.nn.log_softmax(weight + data["release_age"]), (length - followed.mean) * followed.inverse_sd

    def _ages(self) -> tf.Tensor:
        return tf.range(self.rates.detection.shape[-1], dtype=self._data["release_site"].dtype)

    def _time(self, occasion: Any) -> tf.Tensor:
        times = self._data["time_by_occasion"]
        return tf.gather(tf.reshape(times, [-1]), self._data["release_site"] * times.shape[1] + occasion)[:, None]

    def _is_sought(self, occasion: int) -> tf.Tensor:
        return ((self._data["release_occasion"] < occasion) & (occasion <= self._data["release_horizon"]))[:, None]

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        rates, ages, lengths = self.rates, self._ages(), cohort_lengths(self.rates, self.rates.log_followed)
        (alive, rank), tails = self._first_ranks(lengths), self._ranks.tails
        dead, first = tf.zeros_like(alive) + _IMPOSSIBLE, self._data["release_occasion"]
        last = rank, self._at(lengths.log_length, first, ages), self._time(first)
        for occasion, seen in enumerate(tf.split(value, value.shape[-1], -1)):
            own, log_survival, detection = self._at((lengths, rates.log_survival, rates.detection), occasion, ages)
            is_sought, time = self._is_sought(occasion), self._time(occasion)
            is_caught, is_measured = seen != 0, (seen > 0) & is_sought
            log_length = tf.math.log(tf.where(is_measured, seen, tf.ones_like(seen) * 100))
            rank = (box_cox(log_length, power_of(rates)) - own.mean) * own.inverse_sd
            mean, variance = self._ranks.next(last[0], own.log_length - last[1], tf.abs(time - last[2]))
            size = self._ranks.peak_log_prob(variance, own.inverse_sd)
            size -= (tails + 3) / 2 * tf.math.log1p((rank - mean) ** 2 / (tails * variance))
            size += power_of(rates) * (log_length - math.log(100)) - log_length
            found = tf.math.log(detection + 1e-30) + size * tf.cast(is_measured, self.dtype)
            died = tfp.math.log_add_exp(dead, alive + tf.math.log(1e-30 - tf.math.expm1(log_survival)))
            lived = alive + log_survival + tf.where(is_caught, found, log_missed(detection))
            alive = tf.where(is_sought, lived, alive)
            dead = tf.where(is_sought, tf.where(is_caught, tf.constant(_IMPOSSIBLE, self.dtype), died), dead)
            last = tuple(tf.where(is_measured, *pair) for pair in zip((rank, own.log_length, time), last, strict=True))
        return tf.reduce_logsumexp(tfp.math.log_add_exp(alive, dead), -1)

    def _sample_n(self, n: int, seed: Any = None) -> tf.Tensor:
        rates, first = self.rates, self._data["release_occasion"]
        lengths = cohort_lengths(rates, rates.log_followed)
        age_seed, *seeds = tfp.random.split_seed(seed, 1 + self.event_shape[0])
        weight, ranks = self._first_ranks(lengths)
        age = tfd.Categorical(weight, dtype=first.dtype).sample(n, seed=age_seed)[..., None]
        rank = tf.reduce_sum(ranks * tf.cast(age == self._ages(), self.dtype), -1, keepdims=True)
        last, is_alive = (rank, self._at(lengths.log_length, first, age), self._time(first)), age >= 0
        # The limit at a power of 0 exists, but the arithmetic does not.
        power = tf.where(tf.abs(power_of(rates)) < 1e-3, tf.constant(1e-3, self.dtype), power_of(rates))
        tails, seen = self._ranks.tails, []
        for occasion, own_seed in enumerate(seeds):
            fate_seed, angle_seed = tfp.random.split_seed(own_seed)
            own, log_survival, detection = self._at((lengths, rates.log_survival, rates.detection), occasion, age)
            is_sought, time = self._is_sought(occasion), self._time(occasion)
            lives, meets, size = tf.unstack(tf.random.stateless_uniform([3, *age.shape], fate_seed, dtype=self.dtype))
            is_alive &= ~is_sought | (lives < tf.exp(log_survival))
            is_caught = is_sought & is_alive & (meets < detection)
            mean, variance = self._ranks.next(last[0], own.log_length - last[1], tf.abs(time - last[2]))
            # Bailey's (1994) polar method for Student's t, which needs no rejection.
            angle = 2 * math.pi * tf.random.stateless_uniform(age.shape, angle_seed, dtype=self.dtype)
            rank = mean + tf.cos(angle) * tf.sqrt(variance * tails * ((1 - size) ** (-2 / (tails + 2)) - 1))
            scaled = tf.maximum(1 + power * (own.mean + rank / own.inverse_sd), 1e-6)
            seen.append(tf.clip_by_value(100 * scaled ** (1 / power), 1, 2000) * tf.cast(is_caught, self.dtype))
            last = tuple(tf.where(is_caught, *pair) for pair in zip((rank, own.log_length, time), last, strict=True))
        return tf.concat(seen, -1)


def log_missed(detection: tf.Tensor) -> tf.Tensor:
    """In float32, many passes can round the chance of capture to 1."""
    return tf.math.log(1 - detection * (1 - 1e-6))
