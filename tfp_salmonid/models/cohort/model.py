"""The cohort model of Laplanche et al. (2019). Its equations are worked in `age_structure/model.py`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.model import REACH_SHARE, AgeStructured, Survey
from tfp_salmonid.age_structure.population import Population, at_surveys
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components import growth
from tfp_salmonid.core.model import Parameter
from tfp_salmonid.formulas.submodel import Submodel

_AGE_CLASSES = ("fry", "older")


@dataclass(frozen=True)
class Cohort(AgeStructured):
    """Growth, recruitment and survival from length frequencies (Laplanche et al. 2019, Ecological Modelling 392).

    For site s, year y, age k, length class l and pass r, with the paper's symbols and equation numbers::

        G(t) = X(T(t)) G'[s, y]                                          growth in a day            (4)
        mu[s, y, k] = (L_e^(b b_w) + b / a_w^b sum(G) / 100)^(1 / (b b_w))  mean length             (10)
        sigma[s, y, k] = nu[s] mu[s, y, k]                               sd of length               (5)
        lambda[s, y, k] = Sur[s, y, k] lambda[s, y - 1, k - 1]           density                    (9)
        f[s, y, l] = the share in class l of the mixture of Normal(mu, sigma), weighted by lambda   (6)
        N[s, y, l] ~ Poisson(A[s, y] lambda[s, y] f[s, y, l])            fish present               (7)
        C[s, y, l, r] ~ Binomial(N - earlier catches, p[s, l])           catch                      (8)
        G', lambda at age 0 and Sur are lognormal random effects                                    (11)

    Here G' is the rate `growth`, lambda at age 0 `recruitment`, Sur `survival`, nu `spread`, and b `growth_exponent`.
    docs/cohort.md gives what is added for real streams. To change the growth law, subclass this model and override
    `growth_parameters` and `growth_law`.

    Example:
        >>> class Stunted(Cohort):
        ...     def growth_parameters(self):
        ...         return [Parameter("growth_exponent", "beta(8, 2)")]
        >>> Stunted.name
        'Stunted'
    """

    name = "cohort"
    package = __package__

    # Whether some site was fished twice in a year.
    has_repeats: bool = False

    def submodels(self) -> Sequence[Submodel]:
        """A year's surveys share its rates, and each earlier one meets its own share of the fish."""
        earlier = replace(REACH_SHARE, name="earlier_share", formula="(1 | site:year:visit)")
        return (*super().submodels(), *[earlier] * (self.has_repeats and self.options.reach_share))

    def parameters(self) -> Sequence[Parameter]:
        # The design keeps these two only where a site was fished twice in a year.
        earlier = Parameter("earlier_fry", "normal(0, 1.5)"), Parameter("earlier_older", "normal(0.2, 0.4)")
        return [*super().parameters(), *earlier]

    def at_surveys(self, population: Population, values: Tensors, data: AgeInputs) -> tf.Tensor:
        predictors = super().at_surveys(population, values, data)
        if "days_early" not in data:
            return predictors
        return tf.concat(list(self._earlier(self.unpack(predictors), population, values, data)), -1)

    def _earlier(self, last: Survey, population: Population, values: Tensors, data: AgeInputs) -> Survey:
        """From a year's last survey back to each of its others: fish were shorter, and fry may not have emerged."""
        law, is_early = self.law(values, data, 2), data["days_early"] > 0
        fry = law.size(self.emergence_length(values, data, 2))
        gained = law.gain * tf.exp(at_surveys(population.log_growth, data)) * data["thermal_since"]
        above_fry, least = law.size(tf.exp(last.log_length)) - gained - fry, 0.02 * tf.abs(fry)
        log_length = law.log_length(fry + least * tf.math.softplus(above_fry / least))
        emergence = at_surveys(self.emergence_day(values, data)[..., None], data)
        log_out = tf.math.log(growth.emerged(data["day"], emergence) + 1e-4)
        of_fry, of_older = (
            values[f"earlier_{age}"][..., None, None] * data["days_early"] / 100 for age in _AGE_CLASSES
        )
        change = tf.where(np.arange(self.options.components) == 0, of_fry + log_out, of_older)
        if self.options.reach_share:
            shares = self.predictor("earlier_share").value(values, data)
            shares += tf.zeros_like(data["survey_day"])[..., None]
            change += tf.reduce_sum(at_surveys(shares, data) * data["visit"], -1, keepdims=True)
        return last._replace(
            log_length=tf.where(is_early, log_length, last.log_length),
            log_density=last.log_density + change * tf.cast(is_early, change.dtype),
        )


MODEL = Cohort
