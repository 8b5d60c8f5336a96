"""Posterior predictive checks by forward simulation, and response curves."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import change_row, interval
from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.findings.cells import Cells
from tfp_salmonid.models.tagging.findings.forward import recaptures
from tfp_salmonid.models.tagging.likelihood.segments import standard_lengths
from tfp_salmonid.models.tagging.likelihood.vital import Vital, expit, line, mapped
from tfp_salmonid.models.tagging.options import ALIASES

_POINTS, _LONGER_MM = 9, 10.0


def fitted_recaptures(
    design: TaggingDesign, vital: Vital, data: Mapping[str, np.ndarray], rng: np.random.Generator
) -> pd.DataFrame:
    """Every fish is followed from its first capture only, so errors in the rates add up over its life."""
    rows, calendar = design.captures, design.calendar
    is_first = ~rows["fish"].duplicated().to_numpy()
    length, variance = (array[is_first] for array in standard_lengths(design))
    releases, again = rows.loc[is_first, ["t", "s", "g", "horizon"]].to_numpy(), rows[~is_first]

    def statistics(t: np.ndarray, s: np.ndarray, mm: np.ndarray) -> np.ndarray:
        cell, known = t * len(design.sites) + s, ~np.isnan(mm)
        count, measured, total = (
            np.bincount(cell, weights, calendar.effort.size).reshape(calendar.effort.shape)
            for weights in (None, known, np.nan_to_num(mm))
        )
        with np.errstate(invalid="ignore"):
            return np.stack([count, total / measured, count / count.sum(axis=1, keepdims=True)]).reshape(3, -1)

    replicates = []
    for draw in range(len(vital.spread)):
        rates, start = mapped(vital, lambda array, draw=draw: array[draw]), rng.normal(length, np.sqrt(variance))
        _, t, s, found = recaptures(rates, data, list(design.series), releases, start, rng)
        replicates.append(statistics(t, s, design.length_mean + design.length_sd * found))
    observed = statistics(*(again[key].to_numpy() for key in ("t", "s", "length_mm")))
    visits, tables = calendar.table(), []
    fished = (visits["proportion_sampled"] > 0) & (visits["occasion"] != calendar.labels[0])
    wanted = {"recaptures": True, "mean_length": design.has_lengths, "site_share": len(design.sites) > 1}
    for name, seen, drawn in zip(wanted, observed, np.stack(replicates, axis=-1), strict=True):
        frame = pd.DataFrame(drawn)
        above = ((drawn > seen[:, None]) + (drawn == seen[:, None]) / 2).sum(axis=1) / frame.count(axis=1).clip(lower=1)
        table = visits[["occasion", "season", "year", "site"]].assign(
            statistic=name, observed=seen, mean=frame.mean(axis=1)
        )
        table = table.assign(lower=frame.quantile(0.025, axis=1), upper=frame.quantile(0.975, axis=1), p_above=above)
        tables.append(table[fished & wanted[name]].dropna(subset=["observed", "mean"]))
    return pd.concat(tables, ignore_index=True)


def responses(design: TaggingDesign, cells: Cells, seasonal: Vital, series: Sequence[str]) -> pd.DataFrame:
    """Survival and growth against one covariate, with the rest at their means. Series are in sds, and length in mm."""
    rates = {"survival": (seasonal.survival, cells.released), "growth": (seasonal.growth, cells.measured_again)}
    index = pd.MultiIndex.from_product(
        [design.calendar.seasons, design.sites, design.stages, range(_POINTS)],
        names=["season", "site", "stage", "point"],
    )
    sds, tables = np.linspace(-2, 2, _POINTS), []
    for rate, (coefficients, counts) in rates.items():
        states = [state for state, value in coefficients.items() if value.any()]
        for name in ["length", *series]:
            if not any(name in state.split(":") for state in states):
                continue
            weather = {other: sds * (other == name) for other in series}
            intercept, slope = line({state: value[..., None] for state, value in coefficients.items()}, weather)
            length, x = cells.mean_length[..., None] + 0 * sds, sds
            if name == "length":
                length = np.linspace(cells.lengths[..., 0], cells.lengths[..., -1], _POINTS, axis=-1)
                x = design.length_mean + design.length_sd * length
            link = intercept + slope * length
            draws = (expit(link) if rate == "survival" else link * design.length_sd).reshape(len(link), -1)
            table = index.to_frame(index=False).drop(columns="point").assign(rate=rate, covariate=name)
            table = table.assign(value=(x + 0 * length).ravel(), mean=draws.mean(axis=0), **interval(draws))
            tables.append(table[np.repeat(cells.by_season(counts).ravel() > 0, _POINTS)])
    columns = ["rate", "covariate", "season", "site", "stage", "value", "mean", "lower", "upper"]
    return (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(columns=columns)


def seasonal_changes(design: TaggingDesign, cells: Cells, seasonal: Vital, series: Sequence[str]) -> pd.DataFrame:
    """What 10 mm more length, or one sd more of a series, does in each season. Sites and stages count by their fish."""
    rates = {"survival": (seasonal.survival, cells.released), "growth": (seasonal.growth, cells.measured_again)}
    scales = {"length": (design.length_mean + design.length_sd * cells.mean_length, np.array(_LONGER_MM))}
    for name, daily in design.series.items():
        moments = np.stack([daily.centre, np.where(np.isfinite(daily.scale), daily.scale, 0)])
        centre, sd = cells.seasonal_mean(moments)[..., None]
        scales[ALIASES.get(name, name)] = centre, sd
    rows = []
    for rate, (coefficients, counts) in rates.items():
        for name in ["length", *series]:
            if not any(name in state.split(":") and value.any() for state, value in coefficients.items()):
                continue
            (centre, step), pair = scales[name], []
            for moved in (0.0, 1.0):
                intercept, slope = line(coefficients, {other: moved * (other == name) for other in series})
                link = intercept + slope * (cells.mean_length + moved * (name == "length") * step / design.length_sd)
                pair.append(expit(link) if rate == "survival" else link * design.length_sd)
            for season, fish in enumerate(cells.by_season(counts) * (step > 0)):
                if fish.any():
                    start, end, before, after = (
                        (part[..., season, :, :] * fish).sum(axis=(-2, -1)) / fish.sum()
                        for part in (centre, centre + step, *pair)
                    )
                    keys = {
                        "rate": rate,
                        "covariate": name,
                        "response": f"{rate} ({design.rates[rate].spec.unit})",
                        "series": f"season {design.calendar.seasons[season]}"
                        if len(design.calendar.seasons) > 1
                        else "",
                        "covariate_unit": {"length": "mm", "temperature": "C"}.get(name, ""),
                    }
                    rows.append(change_row(keys | {"start": start, "end": end}, before, after))
    return pd.DataFrame(rows)
