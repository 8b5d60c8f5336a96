"""Checks of a fit, and the sources of variation in growth."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.core.quantities import Values
from tfp_salmonid.errors import counted, listing
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.model import Biphasic

_QUADRATURE_DRAWS, _EXTRA_NODES = 4, 12
# An error that is the same at every draw leaves the posterior as it is.
_MOST_DRIFT, _MOST_FOR_A_FISH = 0.1, 0.1
_WILD_RESIDUAL, _PATTERN = 6.0, 0.2
# A posterior that keeps this share of its prior's spread has learnt little.
_UNLEARNT = 0.6


def quadrature_error(joint: Biphasic, target: Target, values: Values) -> pd.DataFrame:
    """The log likelihood less its value with many more nodes, at a few draws."""
    finer, rows = replace(joint, nodes=joint.nodes + _EXTRA_NODES), []
    count = len(next(iter(values.values())))
    for draw in np.unique(np.linspace(0, count - 1, _QUADRATURE_DRAWS).astype(int)):
        point = as_tensors({name: draws[draw] for name, draws in values.items()})
        rates = joint.predictors(point, target.data)
        error = (joint.log_likelihood(rates, target.data) - finer.log_likelihood(rates, target.data)).numpy()
        rows.append((joint.nodes, finer.nodes, error.sum(), np.abs(error).max()))
    return pd.DataFrame(rows, columns=["nodes", "reference_nodes", "total_error", "largest_for_a_fish"])


def residual_summary(rings: pd.DataFrame) -> pd.DataFrame:
    """Under the model, residuals are independent standard normals."""
    before = rings.groupby("fish")[["residual", "phase", "length_mm"]].shift()
    rings = rings.assign(last=before["residual"].where(before["phase"] == rings["phase"]), start=before["length_mm"])
    rows = []
    for phase, part in rings.dropna(subset="residual").groupby("phase", sort=False):
        residual, together = part["residual"], part[["residual", "last", "start", "length_mm", "smoothed_mm"]].corr()
        rows.append(
            {
                "phase": phase,
                "rings": len(part),
                "mean": residual.mean(),
                "sd": residual.std(),
                "share_beyond_3": (residual.abs() > 3).mean(),
                "autocorrelation": together.loc["residual", "last"],
                "correlation_with_length": together.loc["residual", "start"],
                "correlation_read_smoothed": together.loc["length_mm", "smoothed_mm"],
            }
        )
    return pd.DataFrame(rows).sort_values("phase", ascending=False, ignore_index=True)


def variation(design: BiphasicDesign, values: Values, data: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The sd that each source gives a rate, on its link scale, and each yearly source's share of their variance."""
    rows = []
    for phase, rate in design.rates.items():
        yearly, others = _sources(rate, values, data)
        total = sum(sd**2 for sd in yearly.values())
        sources = {"fish": values[f"{phase}_sd_fish"]} | others | ({"years": np.sqrt(total)} if yearly else {}) | yearly
        for source, sd in sources.items():
            shares = _interval(sd**2 / total) if source in yearly else (np.nan,) * 3
            rows.append((phase, source, *_interval(sd), *shares))
    columns = ["phase", "source", "sd", "sd_lower", "sd_upper", "share_of_years", "share_lower", "share_upper"]
    return pd.DataFrame(rows, columns=columns)


def _sources(rate: Rate, values: Values, data: Mapping[str, np.ndarray]) -> tuple[dict, dict]:
    """The sds of the terms that are on: those that differ only between years, and the random intercepts that do not."""
    years = rate.grid.frame["year"].to_numpy()
    _, first, year_of = np.unique(years, return_index=True, return_inverse=True)
    by_term: dict[str, np.ndarray] = {}
    for position, column in enumerate(rate.columns):
        if data[f"{rate.name}_mask"][position] and np.allclose(column.values, column.values[first][year_of]):
            part = values[f"{rate.name}_effect"][:, position, None] * column.values[first]
            label = rate.full_name(column.term.label)
            by_term[label] = by_term.get(label, 0) + part
    yearly = {label: part.std(axis=1) for label, part in by_term.items()}
    others: dict[str, np.ndarray] = {}
    for term, effect in rate.random.items():
        if not effect.has_slope and (not effect.switch or data[effect.switch]):
            (yearly if term.group == ("year",) else others)[rate.full_name(term.label)] = term.reported_sd(
                effect, values
            )
    return yearly, others


def _interval(draws: np.ndarray) -> tuple[float, ...]:
    return (draws.mean(), *np.quantile(draws, [0.025, 0.975]))


def table_warnings(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """In the order in which to act: wild rings can cause a pattern in the residuals, so they come before it."""
    warnings, rings = [], tables["rings"]
    if "quadrature" in tables:
        errors = tables["quadrature"]
        drift, worst = errors["total_error"].std(ddof=0), errors["largest_for_a_fish"].max()
        if not (drift < _MOST_DRIFT and worst < _MOST_FOR_A_FISH):
            warnings.append(
                f"With {errors['nodes'][0]} quadrature nodes, the error in the log likelihood varies by {drift:.2f} "
                f"between draws, and reaches {worst:.2f} for one fish. Raise options.nodes."
            )
    wild = rings[rings["residual"].abs() > _WILD_RESIDUAL].sort_values("residual", key=lambda z: -z.abs())
    if len(wild):
        places = (f"fish {ring.fish} in {ring.year}, row {ring.file_row}" for ring in wild.itertuples())
        warnings.append(
            f"{counted(len(wild), 'ring')} lay over {_WILD_RESIDUAL:g} sds from the forecast ({listing(places, 3)}). "
            "Errors are taken as normal, so such rings inflate the sds. Check them, or leave their lengths empty."
        )
    for found in tables.get("residual_checks", pd.DataFrame()).itertuples():
        if max(abs(found.autocorrelation), abs(found.correlation_with_length)) > _PATTERN + 2 / np.sqrt(found.rings):
            warnings.append(
                f"The {found.phase}'s residuals have a pattern: a correlation of {found.autocorrelation:+.2f} with the "
                f"residual before, and {found.correlation_with_length:+.2f} with the length before. Growth departs "
                "from the model's law, or errors in reading do; the sds are then only approximate."
            )
    return warnings


def identification_warnings(design: BiphasicDesign, draws: Values) -> list[str]:
    warnings, longest = [], design.lives["length_mm"].quantile(0.99)
    if "l_inf" in draws and draws["l_inf"].mean() > 1.5 * longest:
        warnings.append(
            f"l_inf ({draws['l_inf'].mean():.0f} mm) lies far beyond the fish, of which 99% of rings are under "
            f"{longest:.0f} mm. It and lake_k describe growth within the data, and should be quoted only together."
        )
    for name in sorted({"l_inf_sd", "lake_sd_fish"} & set(draws)):
        prior = design.parameters[name]
        kept = np.log(draws[name]).std() / prior.sd
        if kept > _UNLEARNT:
            warnings.append(
                f"The data hardly identify {name}, so its estimate leans on its prior, {prior}. It takes long lake "
                "lives to tell a fish's asymptotic length from its rate of growth."
            )
        elif kept > _UNLEARNT / 2 and np.median(draws[name]) < prior.quantile(0.1):
            warnings.append(
                f"The data seem to give only an upper limit for {name}. It may be 0: what keeps the estimate above "
                f"that is its prior, {prior}."
            )
    return warnings
