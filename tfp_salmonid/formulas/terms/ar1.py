"""`ar1(year)` and `ar1(year, site)`: yearly effects that persist and fade.

e[1] = w[1], and e[t] = correlation e[t - 1] + sqrt(1 - correlation^2) w[t], for independent w with the term's sd.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tfp_salmonid.backend import Tensors, tf, tfd, tfp
from tfp_salmonid.formulas.nodes import aligned, prior_variable
from tfp_salmonid.formulas.terms.effect import Effect
from tfp_salmonid.formulas.terms.random import Builder, NewCells
from tfp_salmonid.formulas.terms.term import Term
from tfp_salmonid.formulas.terms.yearly import Yearly, cosines


@dataclass(frozen=True)
class Autoregression(Effect):
    """The weights are w, which suits a site's own series, of which data say little."""

    def by_level(self, values: Tensors, data: Tensors) -> tf.Tensor:
        return self.of_independent(values, data)

    def of_independent(self, values: Tensors, data: Tensors) -> tf.Tensor:
        """The recursion as one product with a triangular matrix, which is quicker than a loop over the years."""
        weights, correlation = values[self.variable.name], values[self.parameters[0][0].name][..., None]
        powers, years = tf.ones_like(correlation), weights.shape[-1]
        # A power's own gradient is not finite at 0.
        while powers.shape[-1] < years:
            powers = tf.concat([powers, powers * powers[..., -1:] * correlation], -1)
        lag, is_first = np.arange(years) - np.arange(years)[:, None], (np.arange(years) == 0)[:, None] * 1.0
        size = is_first + (1 - is_first) * tf.sqrt(1 + 1e-7 - correlation**2)[..., None]
        root = tf.gather(powers, lag.clip(0), axis=-1) * (lag >= 0).astype(float) * size
        by_series = tf.reshape(weights, [*correlation.shape[:-1], -1, years])
        return tf.reshape(by_series @ root, weights.shape)


@dataclass(frozen=True)
class Spectrum:
    """About the sd of each cosine's weight over the term's, given the correlation that `variable` names."""

    variable: str
    years: int

    def __call__(self, value: Any) -> Any:
        """An AR(1)'s spectrum, bounded for a finite series. It only guides the sampler, and so need not be exact."""
        fading, waves = 1 - value**2, 4 * np.sin(np.pi * np.arange(self.years) / self.years / 2) ** 2
        return (fading / ((1 - value) ** 2 + value * waves + value**2 * fading / self.years)) ** 0.5

    of_tensor = __call__


@dataclass(frozen=True)
class Common(Autoregression):
    """The weights are those of e's cosines, which are nearly independent whatever the correlation.

    Many sites fix their common years closely, and w would then tie down the correlation. Few sites do not, and e would
    form a funnel with it. Each cosine can be non-centred as far as suits it.
    """

    def by_level(self, values: Tensors, data: Tensors) -> tf.Tensor:
        weights = values[self.variable.name]
        return tf.tensordot(weights, tf.constant(cosines(weights.shape[-1]), weights.dtype), 1)

    def weights(self, values: Tensors, dtype: tf.DType) -> Any:
        (name, shape), correlation = (self.variable.name, self.variable.shape), self.parameters[0][0]
        kept = aligned(values[correlation.name], correlation, len(shape))
        size, waves = tf.sqrt(1 + 1e-7 - kept**2), tf.constant(cosines(shape[-1]), dtype)

        def forward(w: tf.Tensor) -> tf.Tensor:
            given = {name: w, correlation.name: values[correlation.name] + tf.zeros(w.shape[: -len(shape)], dtype)}
            return tf.tensordot(self.of_independent(given, {}), waves, [[-1], [1]])

        def inverse(weights: tf.Tensor) -> tf.Tensor:
            e = self.by_level({name: weights}, {})
            return tf.concat([e[..., :1], (e[..., 1:] - kept * e[..., :-1]) / size], -1)

        recursion = tfp.bijectors.Inline(
            forward,
            inverse,
            lambda e: -tf.reduce_sum(tf.math.log(size) + tf.zeros_like(e[..., 1:]), list(range(-len(shape), 0))),
            forward_min_event_ndims=len(shape),
        )
        w = tfd.Normal(tf.constant(0, dtype, shape), aligned(values[self.sd.name], self.sd, len(shape)))
        return tfd.TransformedDistribution(tfd.Independent(w, len(shape)), recursion, name=name)


@dataclass(frozen=True)
class Ar1(Yearly):
    word = call = "ar1"

    def weights(self, years: int) -> int:
        return years

    def default_sd(self, rate: Builder) -> str:
        return rate.spec.sd

    def effect(self, rate: Builder, plain: Effect) -> Effect:
        name = "_".join([rate.spec.name, "correlation", "year", *self.owners(rate)])
        prior = rate.priors.get(name, "uniform(-1, 1)", (-1.0, 1.0))
        effect, variable = replace(plain, parameters=((prior_variable(name, prior), prior),)), plain.variable
        if "site" in self.group or variable.local or variable.clustered:
            return Autoregression(**vars(effect))
        return Common(**vars(replace(effect, variable=replace(variable, multiples=Spectrum(name, variable.shape[-1])))))

    def persistence(self, rate: Builder, effect: Effect, new: NewCells) -> np.ndarray:
        return new.draws[effect.parameters[0][0].name][:, None]

    def allows_for(self, other: Term, rate: Builder) -> bool:
        """It holds both what is independent between years and what drifts."""
        is_yearly = "year" in other.group and not other.factors
        return is_yearly and self.has_series_of([name for name in other.group if name != "year"], rate)
