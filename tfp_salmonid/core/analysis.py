"""A model with its data: what the engine fits, and what is estimated and checked afterwards."""

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Design, Revision
from tfp_salmonid.core.quantities import Quantity, Step, Values, variable_labels
from tfp_salmonid.errors import ModelError
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.programs import Program
from tfp_salmonid.inference.vi.advi import Gaussian

# Arrays whose last axes are the units and then those that are labelled, by name.
ByUnit = dict[str, tuple[dict[str, list], np.ndarray]]


class Analysis:
    """A subclass sets `problem`, `starts` and `units`. All else has a default."""

    problem: Problem
    starts: list[dict[str, np.ndarray]]
    # A row for each unit of data, with the columns by which screening may group them.
    units: pd.DataFrame
    # A column of `units` by which they are always scored together; None if each stands alone.
    scored_by: str | None = None
    # Other values of local random effects from which to try each block again; NaN leaves one as it is.
    restarts: Sequence[dict[str, np.ndarray]] = ()
    # For the verdict: the observations to pool, with the headline numbers that each bears on; by default, all on all.
    bears_on: Mapping[str, tuple[str, ...]] = MappingProxyType({})
    # What data would settle a doubt.
    further_data = ""

    def __init__(self, design: Design) -> None:
        self.design: Any = design
        self.joint = design.joint()

    @property
    def steps(self) -> Mapping[str, Step | None]:
        """How to state the effect of each covariate that the model scales itself; None if `checks` does that."""
        return {}

    def sampled_starts(self) -> Sequence[Values]:
        """The `starts` in the sampler's version of the variables, if `Joint.reparameterise` shifts them far."""
        return self.starts

    def labels(self) -> dict[str, Quantity]:
        """Of the variables, and of what `derived` gives."""
        return variable_labels(self.design.parameters, self.design.rates.values(), self.design.units())

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        return {}

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Tables of fitted values and predictive checks. One named `remarks` is added to those of the estimates."""
        return {}

    def information(self, target: Target, approximation: Gaussian) -> dict[str, pd.DataFrame]:
        """Tables that need the curvature of the posterior, which ADVI's `approximation` holds."""
        return {}

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        """What the user should know, from every quantity's `draws` [chain, draw, ...] and the `tables` of `checks`."""
        return []

    def revision(self, config: Config, values: Values) -> Revision | None:
        """As `Design.revision`, for what only a first fit can show. `values` are ADVI's."""
        return None

    def response(self, rate: str, change: np.ndarray, values: Values) -> dict[str, np.ndarray] | None:
        """What a `change` [draws, points] on a rate's link scale means, by a label with its unit.

        None leaves it at the rate itself, around its typical value.
        """
        return None

    def observed_data(self, observations: Values) -> ByUnit:
        """For ArviZ, from the real `observations` or from draws of them."""
        return {name: ({}, array) for name, array in observations.items()}

    def pooled(self, observations: Values) -> ByUnit:
        """As `observed_data`, those that mean something when added up by pass, year, age or site. NaN counts as 0."""
        found = self.observed_data(observations)
        return {name: found[name] for name in self.bears_on or found if name in found}

    @property
    def headlines(self) -> tuple[str, ...]:
        """The quantities that users quote, which the verdict guards. By default, all that are derived."""
        variables = {variable.name for variable in self.joint.variables}
        return (*(name for name in self.quantities if name not in variables), "effect")

    def constant_data(self) -> ByUnit:
        return {}

    def unit_labels(self) -> list[str]:
        return [" ".join(row) for row in self.units.astype(str).to_numpy().tolist()]

    def compared(self, target: Target, optimum: Gaussian) -> np.ndarray:
        """What `disagreement` is given of each optimum: by default, the units' predictors."""
        return target.predictors(optimum.mean[None], optimum.centring)[0]

    def disagreement(self, predictors: np.ndarray, rival: np.ndarray) -> str | None:
        """How two optima differ, in the user's terms; None if they tell one story."""
        return None

    # What follows from those

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        own, found = self.labels(), self.joint.derived(self.start_draws(3))
        for name, draws in found.items():
            is_table = isinstance(draws, pd.DataFrame) and isinstance(draws.columns.name, str)
            if name in own or np.shape(draws)[: 1 if is_table else None] != (3,):
                raise ModelError(
                    f"{self.joint.name}.derived: '{name}' must be a new name, and have one value for each draw. For "
                    "several, give a DataFrame whose columns have a name, as in pd.Index([1, 2], name='age')."
                )
            keys = {draws.columns.name: draws.columns.tolist()} if is_table else {}
            own[name] = Quantity(keys, tuple(f"{name}_{key}" for key in keys))
        return own

    def derive(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        """Every derived quantity, for each draw."""
        extra = {name: np.asarray(draws, float) for name, draws in self.joint.derived(values).items()}
        return {**self.derived(target, values, rng), **extra}

    def start_draws(self, count: int) -> Values:
        """Ordinary values, repeated as draws. A simulation has no start, and its ones only need the right shapes."""
        start = self.starts[0] if self.starts else {}
        return {v.name: np.full((count, *v.shape), start.get(v.name, 1.0), float) for v in self.joint.variables}

    def replicates(self, target: Target, values: Values, rng: np.random.Generator, predictors: Any = None) -> Values:
        """A draw of the observations for each of `values`. `predictors` saves working those out again."""
        if predictors is None:
            predictors = self.joint.predictors(as_tensors(dict(values)), target.data)
        nodes = self.joint.observations(predictors, target.data)
        return {name: node.sample(seed=next_seed(rng)).numpy() for name, node in nodes.items()}

    def each_draw(self, function: Any, target: Target, rows: Any) -> Any:
        """`function(joint, rows, data)`, compiled once for all equal models."""
        return target.map(compiled_for(function, self.joint), rows)


def next_seed(rng: np.random.Generator) -> tuple[int, int]:
    """For one of TFP's stateless samplers."""
    return int(rng.integers(2**31 - 1)), 0


@functools.lru_cache(maxsize=32)
def compiled_for(function: Any, joint: Any) -> Program:
    return Program(lambda *arguments: function(joint, *arguments), joint, function.__module__, function.__qualname__)
