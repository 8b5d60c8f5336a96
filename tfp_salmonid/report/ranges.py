"""Each daily series and covariate as it was read, for `check`."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Design
from tfp_salmonid.data import units
from tfp_salmonid.data.checks.plausibility import is_unlikely
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.errors import counted, listing

_MOST_SITES, _MOST_YEARS = 12, 40


@dataclass(frozen=True)
class Ranges:
    """A series has `site`, `date`, `value` and the `doubted` values. A covariate has `value`, and any site and year."""

    series: dict[str, pd.DataFrame]
    covariates: dict[str, pd.DataFrame]
    units: dict[str, str]

    @classmethod
    def of(cls, design: Design, config: Config, doubted: pd.DataFrame | None) -> Self:
        inputs, series, covariates = design.inputs(), {}, dict[str, pd.DataFrame]()
        daily = inputs.get("environment", pd.DataFrame())
        for name in daily.columns.drop(["site", "date", "from_air"], errors="ignore"):
            record = pd.DataFrame({"site": daily.get("site", ""), "date": daily["date"], "value": daily[name]})
            record["doubted"] = record["value"].where(is_unlikely(name, record["value"]))
            if name.startswith("temperature") and doubted is not None and len(doubted):
                dry = doubted.assign(site=doubted["site"].map(fold)).set_index(["site", "date"])["temperature_c"]
                days = pd.MultiIndex.from_arrays([record["site"].map(fold), record["date"]])
                record["doubted"] = record["doubted"].fillna(
                    pd.Series(dry[~dry.index.duplicated()].reindex(days).to_numpy(), record.index)
                )
            series[name] = record.dropna(subset=["value", "doubted"], how="all")
        given = {*map(fold, config.covariates)} | {
            name for kind in ("surveys", "sites", "covariates") for name in inputs.get(kind, ())
        }
        for rate in design.rates.values():
            used = {
                name
                for term in rate.terms_on(frozenset(map(rate.full_name, (own.label for own in rate.candidates))))
                for factor in term.factors
                for name in factor.variables
            }
            frame = rate.grid.frame[rate.grid.observed]
            for name in sorted((used & given & set(frame)) - {"site", "year", "season", "occasion"}):
                keys = frame.filter(["site", "year", "survey", "occasion"])
                own = keys.assign(value=frame[name]).drop_duplicates().dropna(subset="value")
                covariates.setdefault(name, own.filter(["site", "year", "value"]))
        return cls(
            {name: own for name, own in series.items() if len(own)}, covariates, _units(config, [*series, *covariates])
        )

    def labelled(self, name: str) -> str:
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

    def lines(self) -> list[str]:
        lines = ["", "Daily series:"] if self.series else []
        for name, record in self.series.items():
            lines.append(f"  {self.labelled(name)}: {_of_days(record)}")
            if 1 < record["site"].nunique() <= _MOST_SITES:
                lines += [f"    {site}: {_of_days(own)}" for site, own in record.groupby("site")]
        lines += ["", "Covariates:"] if self.covariates else []
        for name, own in self.covariates.items():
            if not pd.api.types.is_numeric_dtype(own["value"]):
                lines.append(
                    f"  {name}: "
                    f"{listing((f'{level} ({times})' for level, times in own['value'].value_counts().items()), 8)}"
                )
                continue
            lines.append(f"  {self.labelled(name)}: {_spread(own['value'], 4)}")
            if "year" in own and (own.groupby("year")["value"].nunique() == 1).all():
                yearly = own.groupby("year")["value"].first()
                lines.append(f"    {listing((f'{year}: {value:.3g}' for year, value in yearly.items()), _MOST_YEARS)}")
        return lines


def _spread(values: pd.Series, digits: int) -> str:
    mean = f"{values.mean():.1f}" if abs(values.mean()) >= 8 else f"{values.mean():.3g}"
    return f"{values.min():.{digits}g} to {values.max():.{digits}g}, mean {mean}"


def _of_days(record: pd.DataFrame) -> str:
    read, doubted = record.dropna(subset="value"), record["doubted"].count()
    span = (
        f"{counted(read['date'].nunique(), 'day')}, {record['date'].min():%Y-%m-%d} to {record['date'].max():%Y-%m-%d}"
    )
    return f"{_spread(read['value'], 4)}; {span}" + (f"; {doubted:,} doubted" if doubted else "")


def _units(config: Config, names: list[str]) -> dict[str, str]:
    """From the end of a name, or from what the config converted it to."""
    declared = {fold(name): unit for _, source in config.data if source for name, unit in source.units.items()}
    found = {name: units.shown(name, declared.get(name)) for name in names} | {"temperature": "C"}
    for name, window in config.covariates.items():
        unit = units.shown(fold(window.series), declared.get(fold(window.series)))
        if window.statistic.startswith("days"):
            unit = "days"
        elif window.statistic in ("sum", "degree_days"):
            unit = f"{unit} days".strip()
        found[fold(name)] = unit
    return found
