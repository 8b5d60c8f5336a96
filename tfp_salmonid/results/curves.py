"""Marginal effects: each rate against each of its covariates in natural units, with the others at their means."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.formulas.columns import term_columns
from tfp_salmonid.formulas.predictor import from_link, to_link
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.models.base import Model, Values

_POINTS = 25


def effect_curves(model: Model, rates: Mapping[str, Rate], chosen: Collection[str], values: Values) -> pd.DataFrame:
    tables = []
    for rate in rates.values():
        for covariate, series, probes in _probes(rate, chosen):
            change = (values[f"{rate.name}_effect"] * rate.mask(chosen)) @ _columns_at(rate, probes)
            responses = model.response(rate.name, change, values) or _rate_itself(rate, change, values, probes)
            is_number = pd.api.types.is_numeric_dtype(probes[covariate])
            for response, draws in responses.items():
                lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
                keys = {"rate": rate.name, "covariate": covariate, "response": response, "series": series}
                at = {
                    "value": probes[covariate] if is_number else np.nan,
                    "level": "" if is_number else probes[covariate],
                }
                tables.append(pd.DataFrame(keys | at | {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _probes(rate: Rate, chosen: Collection[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Rows that span one covariate's observed range, for each age or other stratum that matters."""
    cells, last = rate.grid.frame[rate.grid.observed], list(rate.grid.dims)[-1]
    terms = [column.term for column, on in zip(rate.columns, rate.mask(chosen), strict=True) if on]
    factors = [factor for term in terms for factor in term.factors if len(factor.variables) == 1]
    for name in dict.fromkeys(factor.variables[0] for factor in factors):
        if name not in cells or (name == last and rate.spec.stratified):
            continue
        seen = cells[name].dropna()
        stepped = any(factor.categorical for factor in factors if factor.variables[0] == name)
        smooth = pd.api.types.is_numeric_dtype(seen) and not stepped
        probes = pd.DataFrame({name: np.linspace(seen.min(), seen.max(), _POINTS) if smooth else sorted(set(seen))})
        crossed = any({name, last} <= set(term.variables) for term in terms) and not pd.api.types.is_numeric_dtype(
            cells[last]
        )
        if name != last and (rate.spec.stratified or crossed):
            for label in cells[last].unique():
                yield name, f"{last} {label}", probes.assign(**{last: label})
        else:
            yield name, "", probes


def _columns_at(rate: Rate, probes: pd.DataFrame) -> np.ndarray:
    """[column, probe]. As unobserved cells the probes are scaled like the data, and what they lack is its mean."""
    frame = pd.concat([rate.grid.frame, probes], ignore_index=True)
    grid = replace(rate.grid, frame=frame, observed=np.append(rate.grid.observed, np.zeros(len(probes), bool)))
    terms = list(dict.fromkeys(column.term for column in rate.columns))
    columns = [column for term in terms for column in term_columns(term, terms, grid, rate.spec.state, "", [])]
    return np.array([grid.rough(column)[-len(probes) :] for column in columns])


def _rate_itself(rate: Rate, change: np.ndarray, values: Values, probes: pd.DataFrame) -> dict[str, np.ndarray]:
    if rate.predictor.typical:
        typical = to_link(rate.spec.link, values[rate.predictor.typical.name]).reshape(len(change), -1)
        last, labels = list(rate.grid.dims.items())[-1]
        stratum = [str(label) for label in labels].index(str(probes[last].iloc[0])) if rate.spec.stratified else 0
        change = change + typical[:, stratum, None]
    return {f"{rate.name} ({rate.spec.unit})" if rate.spec.unit else rate.name: from_link(rate.spec.link, change)}
