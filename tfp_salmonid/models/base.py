"""What the rest of the package asks of a model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config, Section
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate, RateSpec
from tfp_salmonid.inference.problem import Problem

if TYPE_CHECKING:
    from tfp_salmonid.inference.target import Target
    from tfp_salmonid.report.plots import Plot
    from tfp_salmonid.results.run import Run

# Variables on their own scales, each with a first axis of draws.
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Quantity:
    """Labels for one array of draws. `keys` are its columns in estimates.csv, and `dims` its names in ArviZ."""

    keys: dict[str, list]
    dims: tuple[str, ...]
    unit: str = ""
    # Which cells go into estimates.csv, and a remark on each; both broadcast over the cells.
    reported: np.ndarray | bool = True
    remark: np.ndarray | str = ""


class Design(Protocol):
    """A model's view of the data, built without TensorFlow. Building it finds every error in the input."""

    tables: Tables
    rates: dict[str, Rate]
    priors: Priors
    notes: list[str]

    @property
    def options(self) -> Section: ...

    def summary(self) -> list[str]: ...


class Model(Protocol):
    problem: Problem
    starts: list[dict[str, np.ndarray]]
    # Other values of local random effects from which to try each block again; NaN leaves one as it is.
    restarts: list[dict[str, np.ndarray]]
    # Labels of every variable and derived quantity.
    quantities: dict[str, Quantity]
    # A row for each unit of data, with the columns by which screening may group them.
    units: pd.DataFrame
    unit_name: str

    def derive(self, target: "Target", values: Values, rng: np.random.Generator) -> tuple[Values, np.ndarray]:
        """Derived quantities, and the units' predictors, for each draw."""

    def checks(self, target: "Target", values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Tables of fitted values and predictive checks."""

    def unit_data(self) -> dict[str, dict[str, tuple[dict[str, list], np.ndarray]]]:
        """Arrays by unit for ArviZ's `observed_data` and `constant_data`, with labels for their other axes."""

    def disagreement(self, predictors: np.ndarray, rival: np.ndarray) -> str | None:
        """How two optima differ, in the user's terms; None if they tell one story."""


class ModelPackage(Protocol):
    RATES: tuple[RateSpec, ...]
    DEMO: dict[str, Any]

    def design(self, config: Config, tables: Tables) -> Design: ...

    def model(self, design: Any) -> Model: ...

    def simulate(self, config: Config, variables: Collection[str], seed: int) -> dict[str, pd.DataFrame]:
        """Input tables by name, and 'truth'."""

    def plots(self, run: "Run") -> "list[Plot]": ...
