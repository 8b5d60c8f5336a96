"""Fitted catches with predictive checks, numbers and biomass by length, and warnings on a finished fit."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from tfp_salmonid.core.quantities import Values, interval
from tfp_salmonid.data.marks.counts import Marks
from tfp_salmonid.errors import counted, listing
from tfp_salmonid.models.removal.counts import mean_weights, realised_fish
from tfp_salmonid.models.removal.data import RemovalDesign

_SURPRISE = 0.001


def tables(design: RemovalDesign, states: Iterable[Values], rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """`states` are slices of the draws, so that a large study's never sit in memory together."""
    catch, by_pass = design.catch[..., :-1].sum(axis=1), design.catch.sum(axis=-1)
    sums: dict[str, np.ndarray] = {}
    drawn: dict[str, list[np.ndarray]] = {"by_pass": [], "abundance": [], "biomass": []}
    chances = []
    for state in states:
        chances += [state["recaptured"].astype(np.float32)] if design.marks else []
        caught = state["fish"].sum(axis=2)[:, :, None] * state["caught"]
        seen = (state["caught"] * design.measured_share[..., None]).sum(axis=2)
        mean = state["fish"].sum(axis=2) * seen
        parts = {
            "of_stratum": state["fish"] * seen[:, :, None],
            "of_pass": caught * design.measured_share[..., None],
            "above": special.pdtrc(catch, mean),
            "exactly": np.exp(special.xlogy(catch, mean) - mean - special.gammaln(catch + 1)),
        }
        sums = {name: sums.get(name, 0) + part.sum(axis=0) for name, part in parts.items()}
        drawn["by_pass"].append(caught.sum(axis=-1))
        if not design.is_plain:
            number = realised_fish(design, state, rng).sum(axis=2)
            grams = number * mean_weights(design, state, number, rng) / design.area[:, None]
            drawn["abundance"].append(number.astype(np.float32))
            drawn["biomass"].append(grams.astype(np.float32))
    expected = np.concatenate(drawn.pop("by_pass"))
    means = {name: total / len(expected) for name, total in sums.items()}

    # Counts are discrete, so only a p-value with its tie broken at random is uniform under a good fit.
    columns = {"catch": catch.astype(int), "expected": means["of_stratum"].sum(axis=1)}
    columns["p_value_randomised"] = means["above"] + means["exactly"] * rng.random(catch.shape)
    for number in range(by_pass.shape[1]):
        columns[f"catch_pass_{number + 1}"] = design.catch[:, number, :-1].astype(int)
        columns[f"expected_pass_{number + 1}"] = means["of_pass"][:, number]
    classes = {"group": design.strata} if design.is_plain else {"length_mm": design.classes.lower.tolist()}
    if not design.is_plain:
        columns |= {f"expected_component_{k}": means["of_stratum"][:, k - 1] for k in design.strata}
    totals = {"catch": by_pass.astype(int), "expected": expected.mean(axis=0)}
    totals |= interval(rng.poisson(expected.clip(0, 1e15)))
    passes = _table(design, {"pass": list(range(1, by_pass.shape[1] + 1))}, totals)
    found = {"fitted_catch": _table(design, classes, columns), "fitted_passes": passes[design.recorded.ravel() > 0]}
    if design.marks:
        found |= _recaptures(design, design.marks, np.concatenate(chances), classes, rng)
    if design.is_plain:
        return found
    amounts: dict[str, np.ndarray] = {}
    for name, pieces in drawn.items():
        draws = np.concatenate(pieces)
        amounts |= {name: draws.mean(axis=0)} | interval(draws, f"{name}_")
    return found | {"by_length": _table(design, classes, amounts)}


def _recaptures(
    design: RemovalDesign, marks: Marks, chance: np.ndarray, classes: dict[str, list], rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """`chance` is the recapture run's, as [draw, survey, class]."""
    again, marked = marks.recaptured.astype(int), marks.marked.astype(int)
    replicates = rng.binomial(marked, chance)
    columns = {"marked": marked, "recaptured": again, "unmarked": marks.catch[:, 0, :-1].astype(int)}
    columns |= {"capture_probability": chance.mean(axis=0), "expected": marked * chance.mean(axis=0)}
    ties = (replicates == again).mean(axis=0) * rng.random(again.shape)
    columns["p_value_randomised"] = (replicates > again).mean(axis=0) + ties
    return {"fitted_recaptures": _table(design, classes, columns)[marks.made.repeat(marked.shape[1])]}


def _table(design: RemovalDesign, inner: dict[str, list], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    table = design.keys.merge(pd.DataFrame(inner), how="cross")
    return table.assign(**{name: cells.ravel() for name, cells in columns.items()})


def warnings(passes: pd.DataFrame) -> list[str]:
    """Catches by pass that the fitted chances of capture do not explain, from the table of fitted passes."""
    survey = passes["site"] + " " + passes["date"]
    totals = passes.groupby(survey)[["catch", "expected"]].transform("sum")
    expected = passes["expected"] * totals["catch"] / totals["expected"]
    deviance = (2 * special.rel_entr(passes["catch"], expected)).groupby(survey, sort=False).agg(["sum", "size"])
    odd = deviance.index[
        special.chdtrc((deviance["size"] - 1).clip(lower=1), deviance["sum"].clip(lower=0)) < _SURPRISE
    ]
    if not len(odd):
        return []
    return [
        f"The catches do not fall from pass to pass as the model expects in {counted(len(odd), 'survey')} "
        f"({listing(odd, 4)}), so those estimates may be far off. Check the pass numbers, nets and effort."
    ]
