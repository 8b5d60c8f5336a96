"""The removal model with its data: where a fit starts, and what is estimated and checked afterwards."""

from types import MappingProxyType

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.core.analysis import Analysis, ByUnit
from tfp_salmonid.core.quantities import Quantity, Values
from tfp_salmonid.formulas.grid import codes
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.threads import pool
from tfp_salmonid.models.removal import arrays, checks, quantities
from tfp_salmonid.models.removal.counts import realised_fish
from tfp_salmonid.models.removal.data import RemovalDesign

# Below this many surveys times classes, compiling would take longer than it saves.
_WORTH_COMPILING, _DRAWS_AT_ONCE = 2000, 16


class RemovalAnalysis(Analysis):
    headlines = ("abundance", "density", "biomass", "group_abundance", "component_abundance", "effect")
    bears_on = MappingProxyType(dict.fromkeys(("catch", "recaptured"), ("abundance", "density")))
    further_data = "A few surveys of three passes or more, or by mark and recapture, would show what the crew catches."

    def __init__(self, design: RemovalDesign) -> None:
        super().__init__(design)
        data = arrays.build_arrays(design) | design.rates["capture"].masked(design.shows_capture)
        is_mixture = self.joint.kernel is not None and self.joint.strata > 1
        surveys, sites = np.arange(len(design.surveys)), codes(design.keys, "site")
        sites *= any(variable.clustered for variable in self.joint.variables)
        blocks, clusters = (surveys, sites) if any(v.local for v in self.joint.variables) else (sites, None)
        self.problem = Problem(
            self.joint, data, blocks, has_several_modes=is_mixture, block_cluster=clusters, padded=arrays.padded(data)
        )
        self.starts = [arrays.start_values(design, data)]
        self.units = design.keys[["site", "year"]].assign(day=design.keys["date"].str[5:])
        self._passes = {"pass": list(range(1, design.catch.shape[1] + 1))}
        self._classes = {"group": design.strata} if design.is_plain else {"length_class": design.classes.lower.tolist()}
        self._is_large = design.catch[:, 0].size > _WORTH_COMPILING

    def labels(self) -> dict[str, Quantity]:
        return quantities.labels(self.design)

    def state(self, target: Target, values: Values) -> dict[str, np.ndarray]:
        if self._is_large:
            return self.each_draw(type(self.joint).state, target, dict(values))
        return tf.nest.map_structure(np.asarray, self.joint.state(as_tensors(dict(values)), target.data))

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        state = self.state(target, values)
        firsts = range(0, len(state["fish"]), _DRAWS_AT_ONCE if self._is_large else len(state["fish"]))

        def some(first: int, rng: np.random.Generator) -> Values:
            own, part = tf.nest.map_structure(lambda draws: draws[first : first + firsts.step], (dict(values), state))
            return quantities.derived(self.design, own, part, realised_fish(self.design, part, rng), rng)

        parts = list(pool().map(some, firsts, rng.spawn(len(firsts))))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        firsts = range(0, len(values["typical_density"]), 2 * _DRAWS_AT_ONCE)
        states = (
            self.state(target, {name: draws[first : first + firsts.step] for name, draws in values.items()})
            for first in firsts
        )
        return checks.tables(self.design, states, rng) | {"classical": self.design.classical()}

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        return self.design.cautions + checks.warnings(tables["fitted_passes"])

    def observed_data(self, observations: Values) -> ByUnit:
        passes, classes, catch = self._passes, self._classes, observations["catch"]
        found: ByUnit = {"catch": (passes | classes, catch[..., :-1]), "unmeasured": (passes, catch[..., -1])}
        if (second := observations.get("recapture_run")) is not None:
            found["recaptured"], found["unmarked"] = (classes, second[..., 1, :-1]), (classes, second[..., 0, :-1])
            found["unmarked_unmeasured"] = {}, second[..., 0, -1]
        return found

    def constant_data(self) -> ByUnit:
        design, marks = self.design, self.design.marks
        found: ByUnit = {
            "recorded": (self._passes, design.recorded),
            "area_m2": ({}, design.surveys["area_m2"].to_numpy()),
        }
        if design.effort is not None:
            found["effort"] = self._passes, design.effort
        if marks:
            found["released_marked"] = self._classes, marks.marked
            found["released_unmarked"] = self._classes, marks.unmarked
        return found


analyse = RemovalAnalysis
