"""Daily water temperature at the fished sites, from air stations and water gauges (Laplanche et al. 2019)."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.data import cells
from tfp_salmonid.data.records import read_environment
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.stations import AIR_COLUMNS, LOCATION_COLUMNS, Locations, read_air, read_locations
from tfp_salmonid.data.tables import Tables, load_tables
from tfp_salmonid.environment import gauges
from tfp_salmonid.environment.gauges import Line
from tfp_salmonid.errors import InputError, counted, listing

AIR_TABLES = {"air": AIR_COLUMNS, "locations": LOCATION_COLUMNS}
# Water follows the air slowly. The days over which air is averaged are chosen from these.
_SMOOTHING_DAYS = (1, 3, 7, 15, 31)
# The name of a record that stands for every site.
_SHARED = "the gauge"


def load_tables_with_air(
    config: Config, sources: Sources, own: Collection[str], marks: bool = False, aged: bool = False
) -> Tables:
    """`load_tables`, with the gaps in water temperature filled from the air if there is a table of it.

    With `marks`, it reads mark and recapture, and effort.
    """
    opened, load = sources.tables, partial(load_tables, config, marks=marks, effort=marks, aged=aged, own=own)
    if "air" not in opened:
        if "locations" in opened:
            raise ConfigError("data.locations serves only to interpolate air temperature. Add data.air, or remove it.")
        return load(sources)
    if "environment" not in opened:
        raise ConfigError(
            "data.air needs some water temperatures to be calibrated against. Add data.environment, or give the air "
            "record as data.environment to use it as it is."
        )
    tables = load(replace(sources, tables={k: v for k, v in opened.items() if k != "environment"}))
    names, sites = {kind: table.name for kind, table in opened.items()}, sorted(tables.surveys["site"].unique())
    records = read_environment(opened["environment"], [window.series for window in config.covariates.values()], ())
    if "temperature_c" not in records:
        opened["environment"].require("temperature_c")
    if "site" in records:
        records["site"] = cells.spelt_as(records["site"], sites)
    locations = read_locations(opened["locations"]) if "locations" in opened else None
    water = water_from_air(read_air(opened["air"]), records, sites, locations, names, sources.notes)
    return replace(tables, environment=water, names=tables.names | names)


def water_from_air(
    air: pd.DataFrame,
    records: pd.DataFrame,
    sites: Sequence[str],
    locations: Locations | None,
    names: Mapping[str, str],
    notes: list[str],
) -> pd.DataFrame:
    """`records` with a temperature for each site on every day of `air`. The column `from_air` marks those added."""
    is_shared = "site" not in records
    records = records.assign(site=_SHARED) if is_shared else records
    water = records.dropna(subset="temperature_c").pivot(index="date", columns="site", values="temperature_c")
    wanted = [_SHARED] if is_shared else list(sites)
    places, points = list(dict.fromkeys([*wanted, *water.columns])), None
    if locations:
        located = locations.of("site", sites).mean(axis=0, keepdims=True) if is_shared else locations.of("site", places)
        points = pd.DataFrame(located, places)
    local = _air_at(places, points, air, locations, names["air"], notes)
    months = {gauge: gauges.monthly_means(local[gauge], water[gauge]) for gauge in water}
    lines = _lines(months, names, notes)
    chosen = {site: site if site in lines else _nearest(site, list(lines), points) for site in wanted}

    def predicted(place: str, gauge: str, days: int) -> pd.Series:
        return lines[gauge](local[place].rolling(days, center=True, min_periods=1).mean().where(local[place].notna()))

    def daily_error(days: int) -> float:
        return _rms(pd.concat([water[gauge] - predicted(gauge, gauge, days) for gauge in lines]))

    days = min(_SMOOTHING_DAYS, key=daily_error)
    _note_errors(months, lines, points, notes)
    estimates = pd.concat({site: predicted(site, gauge, days).dropna() for site, gauge in chosen.items()})
    estimates = estimates.rename_axis(["site", "date"]).rename("estimate").reset_index()
    filled = records.merge(estimates.astype(records.dtypes[["site", "date"]]), how="outer", on=["site", "date"])
    estimate = filled.pop("estimate").round(3)
    filled["from_air"] = filled["temperature_c"].isna() & estimate.notna()
    filled["temperature_c"] = filled["temperature_c"].fillna(estimate)
    share = filled.dropna(subset="temperature_c").groupby("site")["from_air"].mean()
    described = [
        f"{site} {share[site]:.0%}" + (f" (by {gauge})" if gauge != site else "") for site, gauge in chosen.items()
    ]
    notes.append(
        f"Days of water temperature that come from the air, as a {days}-day mean (daily error at the gauges "
        f"{daily_error(days):.2f} C): {listing(described)}. Covariates count them as readings."
    )
    return filled.drop(columns="site") if is_shared else filled


def _air_at(
    places: list[str],
    points: pd.DataFrame | None,
    air: pd.DataFrame,
    locations: Locations | None,
    name: str,
    notes: list[str],
) -> pd.DataFrame:
    if locations is None or points is None:
        if air.shape[1] > 1:
            raise ConfigError(f"{name} has {air.shape[1]} stations. Add data.locations, or keep one with `where`.")
        return pd.DataFrame(dict.fromkeys(places, air.iloc[:, 0]))
    from tfp_salmonid.environment import kriging

    if air.shape[1] == 1:
        notes.append(f"{name}: with one station, air is taken to cool by {-kriging.LAPSE} C for each km of height.")
        # The lines absorb any difference between the station and the gauges, so its own place is not needed.
        height = points.iloc[:, -1].to_numpy()
        return pd.DataFrame(air.to_numpy() + kriging.LAPSE * (height - height.mean()), air.index, places)
    stations = locations.of("station", list(air.columns))
    kriged = kriging.krige(air.to_numpy(), stations, points.to_numpy())
    errors = (pd.DataFrame(kriged.left_out, columns=air.columns) ** 2).mean().dropna() ** 0.5
    checked = "No two share a day, so the error is unknown."
    if len(errors):
        checked = (
            f"Leaving out one at a time, the root mean square error of a day is {_rms(kriged.left_out):.2f} C "
            f"(worst: {errors.idxmax()}, {errors.max():.2f} C)."
        )
    notes.append(f"{name}: kriged from {len(stations)} stations. {checked}")
    return pd.DataFrame(kriged.celsius, air.index, places)


def _lines(months: Mapping[str, pd.DataFrame], names: Mapping[str, str], notes: list[str]) -> dict[str, Line]:
    lines = {gauge: line for gauge, means in months.items() if (line := gauges.fit_line(means))}
    needs = (
        f"{gauges.MIN_MONTHS} months, each with {gauges.MIN_DAYS} days that {names['air']} also has, over which air "
        f"ranges by {gauges.MIN_RANGE_C:g} C and water rises with it"
    )
    if not lines:
        raise InputError(f"{names['environment']}, column 'temperature_c': no gauge has {needs}. Add readings.")
    if unfit := [gauge for gauge in months if gauge not in lines]:
        notes.append(f"{names['environment']}: no line was fitted at {listing(unfit)}. A line needs {needs}.")
    return lines


def _nearest(place: str, others: list[str], points: pd.DataFrame | None) -> str:
    if len(others) == 1:
        return others[0]
    if points is None:
        raise ConfigError(f"site '{place}' has no usable gauge of its own. Add data.locations, to find the nearest.")
    return ((points.loc[others] - points.loc[place]) ** 2).sum(axis="columns").idxmin()


def _note_errors(
    months: Mapping[str, pd.DataFrame], lines: Mapping[str, Line], points: pd.DataFrame | None, notes: list[str]
) -> None:
    own = [error for gauge in lines for error in gauges.errors_left_out(months[gauge])]
    at_gauge = f"{_rms(own):.2f} C" if own else "unknown"
    elsewhere = "unknown"
    if len(lines) > 1 and points is not None:
        borrowed = {gauge: lines[_nearest(gauge, [g for g in lines if g != gauge], points)] for gauge in lines}
        errors = [months[gauge]["water"] - line(months[gauge]["air"]) for gauge, line in borrowed.items()]
        elsewhere = f"{_rms(pd.concat(errors)):.2f} C"
    notes.append(
        f"Water from air at {counted(len(lines), 'gauge')} ({listing((f'{g}: {lines[g]}' for g in lines), 3)}). The "
        f"cross-validated root mean square error of a month is {at_gauge} at a gauge, and {elsewhere} at a site that "
        "borrows the nearest gauge's line."
    )


def _rms(errors: ArrayLike) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))
