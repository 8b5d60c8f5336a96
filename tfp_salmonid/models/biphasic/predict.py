"""Yearly growth, and the lengths that follow from it, in other years and conditions."""

from typing import Self

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.design import with_options
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.growth_curves import YEARLY
from tfp_salmonid.models.biphasic.likelihood.curve import grown
from tfp_salmonid.prediction.conditions import Conditions
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames
from tfp_salmonid.prediction.grid import PredictionGrid


class BiphasicForecaster(Forecaster):
    """Years are years of growth. A rate is averaged over that year's kinds of fish, or else over the whole study's."""

    checked = tuple(YEARLY.values())
    shown = (*checked, "length_at_age")

    def __init__(self, design: BiphasicDesign, tables: Frames) -> None:
        self.design, fitted = design, design.yearly["year"]
        years = list(range(fitted.min(), fitted.max() + 1))
        self._ages = design.life_history.ages("river" in design.rates)
        # For each phase, its distinct sets of fish-level and ring-level terms, and the fish of each by [kind, year].
        self._kinds: dict[str, tuple[pd.DataFrame, np.ndarray]] = {}
        for phase, rate in design.rates.items():
            by_ring = design.ring_effects[phase]
            traits = rate.grid.frame.drop(columns=[*design.yearly.columns, "growth_year", *by_ring.names])
            kind = traits.assign(all=0).groupby([*traits, "all"], sort=False, dropna=False).ngroup().to_numpy()
            fish = np.zeros((kind.max() + 1, len(years)))
            rings = np.bincount(design.cell[design.lives["phase"] == phase])
            np.add.at(fish, (kind, rate.grid.frame["year"] - years[0]), rings)
            kinds = traits.iloc[np.unique(kind, return_index=True)[1]].merge(by_ring.standard.states, how="cross")
            self._kinds[phase] = kinds, np.kron(fish, by_ring.standard.shares[:, None])
        self.setting = Setting(
            [],
            years,
            np.isin(years, fitted)[None],
            design.records,
            own=tuple({name for traits, _ in self._kinds.values() for name in traits} & {*design.rings} - {"age"}),
            no_new_sites="the biphasic model has no sites",
            weight=10 * max(len(self._ages), *(len(fish) for _, fish in self._kinds.values())),
        )

    @classmethod
    def restored(cls, model: type[Model], config: Config, inputs: Frames, tables: Frames) -> Self:
        """The inputs call the phases river and lake."""
        return super().restored(model, with_options(config, phases=None), inputs, tables)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        years, wanted, found = {"year": grid.years}, grid.predicted[0], {}
        for phase, unit, remark in (("river", "mm a year", ""), ("lake", "per year", "without spawning")):
            if phase in self._kinds:
                has_fish = np.append(self._kinds[phase][1].any(axis=0), grid.is_future[grid.fitted[1] :])
                found[YEARLY[phase]] = Quantity(years, (), unit, wanted & has_fish, remark)
        # A fish must have lived all its life within the years that are modelled.
        lived = np.arange(len(self._ages)) + ("river" in self._kinds) <= np.arange(1, len(wanted) + 1)[:, None]
        remark = f"at the end of that year, for {self.design.life_history}"
        return found | {
            "length_at_age": Quantity(years | {"age": self._ages}, (), "mm", wanted[:, None] & lived, remark)
        }

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        draws, history = conditions.draws, self.design.life_history
        found = {YEARLY[phase]: self._yearly(conditions, phase) for phase in self._kinds}
        if "lake" in self._kinds:
            found["yearly_lake_k"] = np.exp(found["yearly_lake_k"])
        start = draws["hatching_length"][:, None] if "river" in self._kinds else self.design.smolt_mean
        length, lengths = start + np.zeros((conditions.count, conditions.grid.shape[1])), []
        shifts = self.design.ring_shifts(draws, history)
        shape = draws["lake_shape"][:, None] if "lake_shape" in draws else None
        for at, age in enumerate(self._ages):
            shift = {phase: by_age[:, at, None] for phase, by_age in shifts.items()}
            before = np.concatenate([length[:, :1], length[:, :-1]], axis=1)
            if age > (history.smolt_age or 0):
                spawned = age - 1 in (history.spawning_ages or ())
                k = found["yearly_lake_k"] * (np.exp(draws["spawning_effect"][:, None]) if spawned else 1)
                k = k * np.exp(shift.get("lake", 0))
                length = grown(before, draws["l_inf"][:, None], k, shape)
            elif "river" in self._kinds:
                length = before + found["river_growth"] + shift.get("river", 0)
            lengths.append(length)
        return found | {"length_at_age": np.stack(lengths, axis=-1)}

    def observed(self) -> dict[str, np.ndarray]:
        lives, years = self.design.lives, self.setting.years
        lives = lives.assign(year=lives["year"] - 1, growth=lives.groupby("unit")["length_mm"].diff())
        lengths = lives.groupby(["year", "age"])["length_mm"].mean().unstack().reindex(index=years, columns=self._ages)
        growth = lives[lives["phase"] == "river"].groupby("year")["growth"].mean().reindex(years)
        return {"river_growth": growth.to_numpy(float), "length_at_age": lengths.to_numpy(float)}

    def _yearly(self, conditions: Conditions, phase: str) -> np.ndarray:
        """[draw, year], on the link scale. The kinds of fish lie along the axis that other models have for sites."""
        (traits, fish), rate = self._kinds[phase], self.design.rates[phase]
        cells = {name: values for name, values in conditions.cells.items() if name != "site"}
        for name in traits:
            values = traits[name].to_numpy(float if pd.api.types.is_numeric_dtype(traits[name]) else object)
            cells[name] = conditions.changed(name, values[None, :, None])
        fish = np.pad(fish, [(0, 0), (0, conditions.grid.shape[1] - fish.shape[1])])
        fish = np.where(fish.any(axis=0), fish, fish.sum(axis=1, keepdims=True))
        link = conditions.link(rate, cells | {"growth_year": cells["year"]})[None]
        return (link * fish).sum(axis=1) / fish.sum(axis=0)


FORECASTER = BiphasicForecaster
