"""Marginal effects: each rate against each of its covariates in natural units, with the others at their means."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.core.analysis import Analysis
from tfp_salmonid.core.quantities import Step, Values, change_row, interval
from tfp_salmonid.formulas.columns import Column, term_columns
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.submodel import from_link, to_link

_POINTS = 25


class _Covariate(NamedTuple):
    """`seen` is empty for a quantity of the model's own that the grid lacks."""

    name: str
    seen: pd.Series
    is_smooth: bool
    # The ages or other strata in which its effect or its rate differs, by their labels.
    strata: dict[str, dict[str, object]]


def every_draw(draws: Values, rates: Mapping[str, Rate], chosen: Collection[str]) -> Values:
    """A fit's `draws` with the chains joined, and `effect` dealt back to the rates, as 0 where a term is off."""
    values, first = {name: array.reshape(-1, *array.shape[2:]) for name, array in draws.items()}, 0
    for rate in rates.values():
        if (on := rate.mask(chosen) > 0).any():
            values[f"{rate.name}_effect"] = np.zeros((len(values["effect"]), len(on)))
            values[f"{rate.name}_effect"][:, on] = values["effect"][:, first : first + on.sum()]
            first += on.sum()
    return values


def effect_curves(
    analysis: Analysis, rates: Mapping[str, Rate], chosen: Collection[str], values: Values
) -> pd.DataFrame:
    tables = []
    for rate in rates.values():
        for name, seen, is_smooth, strata in _covariates(rate, chosen):
            if seen.empty:
                continue
            points = np.linspace(seen.min(), seen.max(), _POINTS) if is_smooth else sorted(set(seen))
            is_number = pd.api.types.is_numeric_dtype(seen)
            at: dict[str, object] = {"value": points if is_number else np.nan, "level": "" if is_number else points}
            # The grid holds the model's own quantities on the model's scale.
            step = analysis.steps.get(name)
            at["covariate_unit"] = (
                f"log {step.unit}" if step else ("sds from the season's mean" if name in analysis.steps else "")
            )
            for series, stratum in strata.items():
                probes = pd.DataFrame({name: points}).assign(**stratum)
                grid, columns = _columns_at(rate, probes)
                design = np.array([column.rough(grid)[-len(probes) :] for column in columns])
                for response, draws in _responses(analysis, rate, chosen, values, design, probes).items():
                    keys = {"rate": rate.name, "covariate": name, "response": response, "series": series}
                    tables.append(pd.DataFrame(keys | at | {"mean": draws.mean(axis=0)} | interval(draws)))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def effect_changes(
    analysis: Analysis, rates: Mapping[str, Rate], chosen: Collection[str], values: Values
) -> pd.DataFrame:
    """What a round step in each covariate does. The interval is of the difference, which two points of a curve lack."""
    rows = []
    for rate in rates.values():
        for covariate in _covariates(rate, chosen):
            for series, stratum in covariate.strata.items():
                for keys, probes, own in _contrasts(rate, covariate, analysis.steps, stratum):
                    design = np.array(
                        [column.values[-2:] * _own(column, own) for column in _columns_at(rate, probes)[1]]
                    )
                    for response, draws in _responses(analysis, rate, chosen, values, design, probes).items():
                        is_ratio = rate.spec.link == "log" and response == _label(rate)
                        names = {"rate": rate.name, "covariate": covariate.name, "response": response, "series": series}
                        rows.append(change_row(names | keys, draws[:, 0], draws[:, 1], is_ratio))
    return pd.DataFrame(rows)


def round_step(seen: pd.Series) -> tuple[float, float]:
    """Two round values near the median, up to about one sd apart, and both within the range of the data."""
    low, high, sd = float(seen.min()), float(seen.max()), float(seen.std(ddof=0))
    if seen.nunique() > 2:
        is_whole, top = bool((seen % 1 == 0).all()), int(np.floor(np.log10(sd))) + 1
        for power in range(top, top - 4, -1):
            for digit in (5, 2, 1):
                grain = 10.0**power
                first, last = np.ceil(low / grain), np.floor(high / grain) - digit
                if first <= last and (digit * grain <= 1.5 * sd or (is_whole and digit * grain == 1)):
                    start = np.clip(np.round(seen.median() / grain - digit / 2), first, last)
                    return round(start * grain, -power), round((start + digit) * grain, -power)
    return low, high


def _contrasts(
    rate: Rate, covariate: _Covariate, steps: Mapping[str, Step | None], stratum: dict[str, object]
) -> Iterator[tuple[dict, pd.DataFrame, dict[str, np.ndarray]]]:
    """Key columns, a pair of probes, and the standardised values of the model's own quantities at them."""
    name, seen = covariate.name, covariate.seen
    if name in steps:
        if (step := steps[name]) and name in rate.spec.state:
            numbers = np.array(step[:3])
            start, end, sds = numbers[:, _position(rate, stratum)] if numbers.ndim > 1 else numbers
            keys = {"start": start, "end": end, "covariate_unit": step.unit}
            yield keys, pd.DataFrame(index=range(2)).assign(**stratum), {name: np.array([0, sds])}
        return
    # Differences between sites, seasons or ages are part of the model's structure, and not drivers.
    if seen.empty or (not covariate.is_smooth and name in (*rate.grid.dims, "site", "season")):
        return
    first, *others = round_step(seen) if covariate.is_smooth else sorted(set(seen))
    for other in others:
        is_number = pd.api.types.is_numeric_dtype(seen)
        keys = {"start": first, "end": other} if is_number else {"level": f"{other} rather than {first}"}
        yield keys, pd.DataFrame({name: [first, other]}).assign(**stratum), {}


def _own(column: Column, own: Mapping[str, np.ndarray]) -> np.ndarray:
    names = column.state.split(":") if column.state else []
    return np.prod([np.ones(2), *(own.get(name, np.zeros(2)) for name in names)], axis=0)


def _covariates(rate: Rate, chosen: Collection[str]) -> Iterator[_Covariate]:
    cells, last = rate.grid.frame[rate.grid.observed], list(rate.grid.dims)[-1]
    terms = [column.term for column, on in zip(rate.columns, rate.mask(chosen), strict=True) if on]
    factors = [factor for term in terms for factor in term.factors if len(factor.variables) == 1]
    for name in dict.fromkeys(factor.variables[0] for factor in factors):
        if name == last and rate.spec.stratified:
            continue
        seen = cells[name].dropna() if name in cells else pd.Series(dtype=float)
        stepped = any(factor.categorical for factor in factors if factor.variables[0] == name)
        crossed = any({name, last} <= set(term.variables) for term in terms)
        strata: dict[str, dict[str, object]] = {"": {}}
        if name != last and (rate.spec.stratified or (crossed and not pd.api.types.is_numeric_dtype(cells[last]))):
            strata = {f"{last} {label}": {last: label} for label in cells[last].unique()}
        yield _Covariate(name, seen, pd.api.types.is_numeric_dtype(seen) and not stepped, strata)


def _columns_at(rate: Rate, probes: pd.DataFrame) -> tuple[Grid, list[Column]]:
    """The probes come last. As unobserved cells they are scaled like the data, and what they lack is its mean."""
    frame = pd.concat([rate.grid.frame, probes], ignore_index=True)
    grid = replace(rate.grid, frame=frame, observed=np.append(rate.grid.observed, np.zeros(len(probes), bool)))
    terms = list(dict.fromkeys(column.term for column in rate.columns))
    return grid, [column for term in terms for column in term_columns(term, terms, grid, rate.spec.state, "", [])]


def _responses(
    analysis: Analysis, rate: Rate, chosen: Collection[str], values: Values, design: np.ndarray, probes: pd.DataFrame
) -> dict[str, np.ndarray]:
    """[draws, probes] by label, from `design` [column, probe]."""
    change = values[f"{rate.name}_effect"] @ design + rate.along(chosen, values, probes)
    if responses := analysis.response(rate.name, change, values):
        return responses
    if rate.predictor.typical:
        typical = to_link(rate.spec.link, values[rate.predictor.typical.name]).reshape(len(change), -1)
        change = change + typical[:, _position(rate, probes.to_dict("records")[0]) if rate.spec.stratified else 0, None]
    return {_label(rate): from_link(rate.spec.link, change)}


def _position(rate: Rate, cell: Mapping) -> int:
    last, labels = list(rate.grid.dims.items())[-1]
    return [str(label) for label in labels].index(str(cell[last]))


def _label(rate: Rate) -> str:
    return f"{rate.name} ({rate.spec.unit})" if rate.spec.unit else rate.name
