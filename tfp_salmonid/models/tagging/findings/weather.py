"""What flow, temperature and other series do in each season, site and stage: alone, and flow with temperature."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import interval
from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.findings.cells import Cells
from tfp_salmonid.models.tagging.likelihood.vital import Coefficients, Vital, expit, line

INTERACTION = "flow:temperature"
_FLOWS, _TEMPERATURES = (-1, 0, 1), np.linspace(-1.5, 1.5, 7)


class Weather:
    """Rates of a fish of its cell's mean length, [draw, season, site, stage]. Series are in sds of season and site."""

    def __init__(self, design: TaggingDesign, cells: Cells, seasonal: Vital, series: Sequence[str]) -> None:
        self._design, self._cells, self._series = design, cells, series
        self._rates = {"survival": seasonal.survival, "growth": seasonal.growth}
        keys = {"season": design.calendar.seasons, "site": design.sites, "stage": design.stages}
        self._keys = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {"weather_effects": list(self._effects()), "flow_by_temperature": list(self._curves())}
        return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items() if parts}

    def _effects(self) -> Iterator[pd.DataFrame]:
        """One sd more of a series. For the interaction, how much more that much flow gives when warm than when cold."""
        for rate, coefficients in self._rates.items():
            for name in self._series:
                if _acts(coefficients, [name]):
                    change = self._at(rate, {name: 1}) - self._at(rate, {})
                    yield self._summary(rate, change).assign(covariate=name)
            if _acts(coefficients, INTERACTION.split(":")):
                cold, warm = (
                    self._at(rate, {"flow": 1, "temperature": sds}) - self._at(rate, {"temperature": sds})
                    for sds in (-1, 1)
                )
                table = self._summary(rate, warm - cold).assign(covariate=INTERACTION)
                yield table.assign(
                    when_cold=self._summary(rate, cold)["mean"], when_warm=self._summary(rate, warm)["mean"]
                )

    def _curves(self) -> Iterator[pd.DataFrame]:
        for rate, coefficients in self._rates.items():
            for flow in _FLOWS if _acts(coefficients, INTERACTION.split(":")) else ():
                for temperature in _TEMPERATURES:
                    weather = {"flow": flow, "temperature": temperature}
                    yield self._summary(rate, self._at(rate, weather)).assign(**weather)

    def _at(self, rate: str, weather: Mapping[str, float]) -> np.ndarray:
        intercept, slope = line(self._rates[rate], dict.fromkeys(self._series, 0.0) | dict(weather))
        link = intercept + slope * self._cells.mean_length
        return expit(link) if rate == "survival" else link * self._design.length_sd

    def _summary(self, rate: str, draws: np.ndarray) -> pd.DataFrame:
        cells, draws = self._cells, draws.reshape(len(draws), -1)
        fish = cells.by_season(cells.released if rate == "survival" else cells.measured_again).ravel()
        return self._keys.assign(rate=rate, fish=fish, mean=draws.mean(axis=0), **interval(draws))[fish > 0]


def _acts(coefficients: Coefficients, names: Sequence[str]) -> bool:
    return any(set(names) <= set(state.split(":")) and value.any() for state, value in coefficients.items())
