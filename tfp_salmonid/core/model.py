"""The base class of every model, the package's and yours."""

from __future__ import annotations

from collections.abc import Collection, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.config import Config, Section, validate
from tfp_salmonid.formulas.nodes import prior_node
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.formulas.priors import POSITIVE, UNIT, Prior
from tfp_salmonid.formulas.submodel import Link, Submodel
from tfp_salmonid.inference.density.problem import Joint, Variable


@dataclass(frozen=True)
class Parameter:
    """A single number that a model estimates, and that takes no formula.

    Args:
        name: its name in the estimates, and its key under [priors].
        prior: its default prior, written as in a config.
        unit: shown beside its estimate.
        support: the least and greatest values that any prior may allow. By default, those of `prior`.

    Example:
        >>> Parameter("l_inf", "lognormal(300, 0.5)", "mm").name
        'l_inf'
    """

    name: str
    prior: str
    unit: str = ""
    support: tuple[float, float] | None = None


@dataclass(frozen=True)
class Model(Joint):
    """Subclass this to write a model. Formulas, priors, screening, fitting and the report follow from it.

    Give it `tables`, `parameters` or `submodels`, and a `likelihood`; and `prepare`, unless each row of the fish table
    is already one observation. A model holds no data: all that its equations need comes to them as arguments. The first
    line of its docstring is the title of its reports.

    Attributes:
        name: its name in configs and run folders. By default, the name of the class.
        tables: for each table that it reads, the kind of each column: "text", "number", "count", "date" or
            "optional number". Every model can also take the tables `covariates` and `environment`.
        unit_name: what one observation is called, such as "fish" or "survey".
        block: a column that groups the observations, such as "site" or "tag". Random effects for that column are then
            fitted group by group, which is much faster where there are hundreds. By default all are fitted together.
        has_unit_predictors: set it to False if an observation's likelihood uses the rates of other rows.

    Example:
        >>> class Condition(Model):
        ...     "Weight at length"
        ...     tables = {"fish": {"site": "text", "length_mm": "number", "weight_g": "number"}}
        ...     def parameters(self):
        ...         return [Parameter("sd", "lognormal(0.1, 1)")]
        ...     def submodels(self):
        ...         return [Submodel("condition", "1 + (1 | site)", "log", "lognormal(1, 0.3)")]
        ...     def likelihood(self, values, data):
        ...         expected = values["condition"] * data["length_mm"] ** 3 / 1e5
        ...         return {"weight_g": tfd.LogNormal(tf.math.log(expected), values["sd"])}
        >>> Study({}, model=Condition, fish=fish).check().splitlines()[0]
        'Model: Condition'
    """

    name: ClassVar[str]
    tables: ClassVar[Mapping[str, Collection[str]]] = {}
    unit_name: ClassVar[str] = "observation"
    block: ClassVar[str | None] = None

    # The rest of the class's attributes serve the package's own models.
    Options: ClassVar[type[Section]] = Section
    # Where its optional modules are: see `parts`.
    package: ClassVar[str | None] = None
    # Options that screening may vary. None may change the observations, or the units that they come in.
    structural: ClassVar[tuple[str, ...]] = ()

    # Some options are dicts, which have no hash. They still count in a test of equality.
    options: Any = field(default=Section(), hash=False)
    # A design fills these in, from the config's priors and formulas.
    parameter_priors: tuple[tuple[Variable, Prior], ...] = ()
    rates: tuple[Predictor, ...] = ()

    def __init_subclass__(cls) -> None:
        # A changed model must never pass for the one that it was made from.
        cls.name = vars(cls).get("name", cls.__name__)

    def parameters(self) -> Sequence[Parameter]:
        """The single numbers that the model estimates."""
        return ()

    def submodels(self) -> Sequence[Submodel]:
        """The rates that take formulas."""
        return ()

    def prepare(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """A row for each observation, from the checked `tables`. By default, the fish table as it is.

        Formulas can use every column, and `likelihood` gets those that are numbers. The columns `site` and `year`
        join the rows to the covariates.
        """
        return tables["fish"]

    def likelihood(self, values: Any, data: Any) -> dict[str, Any]:
        """A TFP distribution for each observed column, by that column's name.

        Args:
            values: each parameter and submodel on its own scale, as a tensor [..., rows]. The leading axes are draws.
            data: each numeric column from `prepare`, as a tensor [rows].
        """
        raise NotImplementedError(f"The model {self.name} needs a method `likelihood`.")

    def derived(self, draws: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray | pd.DataFrame]:
        """Further quantities for the estimates, from `draws` of the variables, which have a first axis of draws.

        Each is an array with a value for each draw; or a DataFrame with a row for each draw, whose columns are
        labelled and have a name, such as "age".
        """
        return {}

    # What follows from those

    @classmethod
    def configured(cls, config: Config) -> Self:
        return cls(validate(cls.Options, config.options, "options"))

    @property
    def variables(self) -> tuple[Variable, ...]:
        single = (variable for variable, _ in self.parameter_priors)
        return (*single, *(variable for rate in self.rates for variable in rate.variables))

    def priors(self, dtype: Any) -> Generator[Any, Any, dict[str, Any]]:
        values = {}
        for variable, prior in self.parameter_priors:
            values[variable.name] = yield prior_node(variable, prior, dtype)
        for rate in self.rates:
            values |= yield from rate.priors(dtype)
        return values

    def predictor(self, name: str) -> Predictor:
        return next(rate for rate in self.rates if rate.name == name)

    def predictors(self, values: Tensors, data: Any) -> Any:
        """Every parameter and rate at every row. Scores are most accurate with these on their link scales."""
        single = [
            _to_link(_link_of(variable), values[variable.name])[..., None] for variable, _ in self.parameter_priors
        ]
        parts = [*single, *(rate.value(values, data) for rate in self.rates)]
        zeros = sum(tf.zeros_like(part) for part in parts if tf.is_tensor(part)) + data["unit_zeros"]
        return tf.stack([part + zeros for part in parts], -1)

    def unpack(self, predictors: tf.Tensor) -> Any:
        """From one tensor of predictors to what `likelihood` takes."""
        links = {variable.name: _link_of(variable) for variable, _ in self.parameter_priors}
        links |= {rate.name: rate.link for rate in self.rates}
        parts = zip(links.items(), tf.unstack(predictors, axis=-1), strict=True)
        return {name: from_link(link, part) for (name, link), part in parts}

    def observations(self, predictors: Any, data: Any) -> dict[str, Any]:
        return self.likelihood(self.unpack(predictors) if tf.is_tensor(predictors) else predictors, data)


def _link_of(variable: Variable) -> Link:
    return "log" if variable.support == POSITIVE else "logit" if variable.support == UNIT else "identity"


def _to_link(link: Link, value: tf.Tensor) -> tf.Tensor:
    return value if link == "identity" else tf.math.log(value if link == "log" else value / (1 - value))


def from_link(link: Link, value: tf.Tensor) -> tf.Tensor:
    return value if link == "identity" else tf.exp(value) if link == "log" else tf.sigmoid(value)
