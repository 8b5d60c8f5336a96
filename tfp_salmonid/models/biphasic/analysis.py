"""The biphasic model with its data: where a fit starts, and what is estimated and checked afterwards."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.core.analysis import Analysis, ByUnit
from tfp_salmonid.core.quantities import Quantity, Values, variable_labels
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.biphasic import arrays, checks, correlations, growth_curves
from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.likelihood.smoothing import smooth


class BiphasicAnalysis(Analysis):
    def __init__(self, design: BiphasicDesign) -> None:
        super().__init__(design)
        self.problem = Problem(self.joint, arrays.build_arrays(design), np.zeros(len(design.fish), int))
        self.starts = [arrays.start_values(design)]
        self.units = pd.DataFrame({"fish": design.fish, "cohort": design.lives.groupby("unit")["year"].first()})
        self.years = {phase: np.unique(rate.grid.frame["year"]) for phase, rate in design.rates.items()}
        self._rings = {"ring": list(range(1, self.problem.data["rings"].shape[1] + 1))}
        self._trend = self._trend_column()

    def labels(self) -> dict[str, Quantity]:
        design, units = self.design, self.design.units() | {"river_sd_year": "mm a year", "lake_sd_year": "log scale"}
        labels = self._derived_labels() | variable_labels(design.parameters, design.rates.values(), units)
        if "river" in design.rates and "age" in design.ring_effects["river"].names:
            remark = "an intercept, which also takes up what is special to the first year; not a real fry's length"
            labels["hatching_length"] = replace(labels["hatching_length"], remark=remark)
        return labels

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        design, derived = self.design, {}
        random = [variable.name for variable in self.joint.variables if variable.scale]
        yearly = self._by_year(target, values)
        usual = self._by_year(target, {**values, **{name: 0 * values[name] for name in random}})
        if "river" in yearly:
            derived["river_growth"], derived["mean_river_growth"] = yearly["river"], usual["river"].mean(axis=1)
            if self._trend is not None:
                per_year = 1 / design.rates["river"].grid.frame["year"].std(ddof=0)
                derived["river_growth_trend"] = values["river_effect"][:, self._trend] * per_year
            elif "river_growth_trend" in self.quantities:
                derived["river_growth_trend"] = np.polyfit(self.years["river"], yearly["river"].T, 1)[0]
        if "lake" in yearly:
            log_k = usual["lake"].mean(axis=1)
            after_spawning = [log_k + values["spawning_effect"]] if "spawning_effect" in values else []
            derived["lake_k"] = np.exp(np.stack([log_k, *after_spawning], axis=1))
            derived["yearly_lake_k"] = np.exp(yearly["lake"])
        shifts = design.ring_shifts(self._effects(target, values), design.life_history)
        lengths = growth_curves.typical_lengths({**values, **derived}, design.life_history, design.smolt_mean, shifts)
        return derived | {"length_at_age": lengths}

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        design, draws = self.design, {**values, **self.derived(target, values, rng)}
        at_mean = self.joint.predictors(
            as_tensors({name: part.mean(axis=0) for name, part in values.items()}), target.data
        )
        rings, fish = smooth(design, {name: value.numpy() for name, value in at_mean.items()})
        smolt, fish = (design.smolt_mean, design.smolt_sd), fish.join(correlations.milestones(rings), on="fish")
        shifts = design.ring_shifts(self._effects(target, values), design.life_history)
        tables = {
            "rings": rings,
            "fish_effects": fish,
            "residual_checks": checks.residual_summary(rings),
            "variation": checks.variation(design, values, target.problem.data),
            "length_at_age": growth_curves.growth_table(draws, self.years, design.life_history, smolt, shifts, rng),
        }
        if len(related := correlations.correlations(fish)):
            tables["fish_correlations"] = related
        if "lake" in design.rates:
            tables["quadrature"] = checks.quadrature_error(self.joint, target, values)
        return tables

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        return self.design.cautions + checks.table_warnings(tables) + checks.identification_warnings(self.design, draws)

    def observed_data(self, observations: Values) -> ByUnit:
        return {"rings": (self._rings, np.where(self.problem.data["is_read"], observations["rings"], np.nan))}

    def constant_data(self) -> ByUnit:
        lives = self.design.lives
        known = {"ring_year": lives["year"], "in_lake": lives["phase"] == "lake", "spawned": lives["spawning"]}
        return {name: (self._rings, self.design.by_ring(column)) for name, column in known.items()}

    def _effects(self, target: Target, values: Values) -> dict[str, np.ndarray]:
        """With 0 for a term that is off."""
        phases = [phase for phase, rate in self.design.rates.items() if rate.columns]
        return {f"{phase}_effect": values[f"{phase}_effect"] * target.problem.data[f"{phase}_mask"] for phase in phases}

    def _by_year(self, target: Target, values: Values) -> dict[str, np.ndarray]:
        """Each rate on its link scale, averaged over the fish that grew in each year, at the standard mix of ages."""
        cells, yearly = self.joint.predictors(as_tensors(dict(values)), target.data), {}
        for phase, rate in self.design.rates.items():
            link = cells[phase].numpy()
            if (by_ring := self.design.ring_effects[phase]).names:
                link = link + by_ring.to_standard(self._effects(target, values)[f"{phase}_effect"])
            fish = np.bincount(self.design.cell[self.design.lives["phase"] == phase])
            firsts = np.unique(rate.grid.frame["year"], return_index=True)[1]
            yearly[phase] = np.add.reduceat(link * fish, firsts, axis=1) / np.add.reduceat(fish, firsts)
        return yearly

    def _trend_column(self) -> int | None:
        """Which of the river's effects is its trend, if the formula has one."""
        rate = self.design.rates.get("river")
        columns = enumerate(rate.columns if rate else [])
        return next(
            (at for at, column in columns if rate and column.label == "year" and column.term in rate.terms), None
        )

    def _derived_labels(self) -> dict[str, Quantity]:
        design, labels = self.design, {}
        if river := design.rates.get("river"):
            years = self.years["river"].tolist()
            labels["river_growth"] = Quantity({"year": years}, ("river_year",), "mm a year")
            labels["mean_river_growth"] = Quantity({}, (), "mm a year")
            if self._trend is not None or (len(years) > 2 and any(t.group == ("year",) for t in river.random)):
                remark = "slope through the fitted years" if self._trend is None else ""
                labels["river_growth_trend"] = Quantity({}, (), "mm a year, per year", remark=remark)
        if "lake" in design.rates:
            states = [0, 1] if "spawning_effect" in design.parameters else [0]
            labels["lake_k"] = Quantity({"spawning": states}, ("spawning",), "per year")
            years = self.years["lake"].tolist()
            labels["yearly_lake_k"] = Quantity({"year": years}, ("lake_year",), "per year", remark="without spawning")
        ages = design.life_history.ages(river is not None)
        return labels | {"length_at_age": Quantity({"age": ages}, ("age",), "mm")}


analyse = BiphasicAnalysis
