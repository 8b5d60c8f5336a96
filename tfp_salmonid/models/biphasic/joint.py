"""The biphasic model of Nater et al. (2018) as a joint distribution. docs/biphasic.md gives the equations."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from tfp_salmonid.backend import tf, tfd
from tfp_salmonid.components.linear import Tensors, all_priors, all_variables, linear_predictor
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.inference.problem import Variable
from tfp_salmonid.models.biphasic.likelihood import Rings


@dataclass(frozen=True)
class BiphasicJoint:
    nodes: int
    constants: tuple[tuple[Variable, Prior], ...]
    rates: tuple[Predictor, ...]
    auxiliary: tuple[str, ...]
    observed = ("rings",)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return all_variables(self.constants, self.rates)

    def distribution(self, data: Tensors) -> Any:
        def biphasic() -> Generator[Any, tf.Tensor, None]:
            values = yield from all_priors(self.constants, self.rates, data["rings"].dtype)
            yield tfd.Independent(self.rings(values, data), 1, name="rings")
            for name in self.auxiliary:
                # The difference of two lengths of one ring holds nothing but measurement error.
                sds = [values[f"{rate.name}_measurement_sd"][..., None] for rate in self.rates]
                sd = sum(sd * data[f"{name}_{rate.name}"] for sd, rate in zip(sds, self.rates, strict=True))
                yield tfd.Independent(tfd.Normal(tf.zeros_like(sd), sd), 1, name=name)

        return tfd.JointDistributionCoroutine(biphasic)

    def parameters(self, values: Tensors, data: Tensors) -> dict[str, tf.Tensor]:
        """The single parameters, with 0 for those left out of the model, and each rate in each of its cells."""
        zero = tf.zeros([], data["rings"].dtype)
        single = {"l_inf_sd": zero, "spawning_effect": zero} | {v.name: values[v.name] for v, _ in self.constants}
        return single | {
            rate.name: linear_predictor(rate, values, data) + data[f"{rate.name}_zeros"] for rate in self.rates
        }

    def rings(self, values: Tensors, data: Tensors) -> Rings:
        return Rings(self.parameters(values, data), data, [rate.name for rate in self.rates], self.nodes)

    def straighten(self, values: Tensors, data: Tensors) -> Tensors:
        return values

    def predictors(self, values: Tensors, data: Tensors) -> tf.Tensor:
        return self.rings(values, data).log_prob(data["rings"])[..., None]

    def observations(self, predictors: tf.Tensor, data: Tensors) -> dict[str, Any]:
        raise TypeError("A fish's one predictor is its own log likelihood; `rings` gives its distribution.")
