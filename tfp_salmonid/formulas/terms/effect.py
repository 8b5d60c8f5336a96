"""What a random term puts in the model's graph. It holds no data, so equal effects share compiled code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tfp_salmonid.backend import Tensors, tf, tfd
from tfp_salmonid.formulas.nodes import Nodes, aligned, prior_node, with_event_shape
from tfp_salmonid.formulas.priors import REAL, Prior
from tfp_salmonid.inference.density.problem import Variable


@dataclass(frozen=True)
class Effect:
    """`variable` holds independent normal weights, whose `sd` has this `prior`."""

    variable: Variable
    sd: Variable
    prior: Prior
    # The shape that broadcasts it over the grid; None if it is looked up by an index array.
    view: tuple[int, ...] | None
    has_slope: bool = False
    # A quantity of the model's own that multiplies it, or a product of them as `a:b`.
    state: str | None = None
    # Screening can switch it off, through the array `switch`.
    switch: str | None = None
    # Any further single numbers.
    parameters: tuple[tuple[Variable, Prior], ...] = ()

    @classmethod
    def known(cls, name: str, shape: tuple[int, ...], view: tuple[int, ...] | None = None, **fields: Any) -> Effect:
        """One whose values will be given, as in a prediction."""
        variable = Variable(name, (), shape, REAL)
        return cls(variable, variable, Prior("normal", (0, 1)), view, **fields)

    @property
    def prior_of(self) -> dict[Variable, Prior]:
        return {self.sd: self.prior, **dict(self.parameters)}

    @property
    def variables(self) -> list[Variable]:
        return [*self.prior_of, self.variable]

    @property
    def is_intercept(self) -> bool:
        """Whether each weight is simply added to the rate in its cells."""
        return type(self) is Effect and not self.has_slope

    @property
    def states(self) -> tuple[str | None, ...]:
        return (self.state,)

    def priors(self, dtype: tf.DType) -> Nodes:
        values = {}
        for variable, prior in self.prior_of.items():
            values[variable.name] = yield prior_node(variable, prior, dtype)
        values[self.variable.name] = yield self.weights(values, dtype)
        return values

    def weights(self, values: Tensors, dtype: tf.DType) -> Any:
        """Their prior, given the sd and any other parameters."""
        variable, rank = self.variable, len(self.variable.shape)
        sd = aligned(values[self.sd.name], self.sd, rank)
        if variable.multiples:
            given = values[variable.multiples.variable]
            sd *= variable.multiples.of_tensor(tf.reshape(given, [*given.shape, *[1] * rank]))
        return tfd.Independent(tfd.Normal(tf.constant(0, dtype, variable.shape), sd), rank, name=variable.name)

    def by_level(self, values: Tensors, data: Tensors) -> tf.Tensor:
        """Each level's effect, from the weights."""
        return values[self.variable.name]

    def of_independent(self, values: Tensors, data: Tensors) -> tf.Tensor:
        """The same, from independent normal draws with its sd."""
        return self.by_level(values, data)

    def value(self, values: Tensors, data: Tensors, state: str | None, rank: int) -> tf.Tensor:
        """In each cell of a grid of that `rank`, for one of its `states`."""
        name = self.variable.name
        effect = with_event_shape(self.by_level(values, data), self.variable, self.view or (-1,))
        if self.switch:
            effect *= data[self.switch]
        if self.view is None:
            # In a prediction, a cell's level may differ from draw to draw.
            index = data[f"{name}_index"]
            effect = tf.gather(effect, index, axis=-1, batch_dims=len(index.shape) - rank)
        if f"{name}_applies" in data:
            effect *= data[f"{name}_applies"]
        return effect * data[f"{name}_slope"] if self.has_slope else effect
