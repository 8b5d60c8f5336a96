"""Future years, new sites and scenarios, from a finished run."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.prediction import saved, summaries
from tfp_salmonid.prediction.conditions import Case, Conditions
from tfp_salmonid.prediction.figures import forecast_figure
from tfp_salmonid.prediction.fit import SavedFit
from tfp_salmonid.prediction.forecaster import Forecaster
from tfp_salmonid.prediction.grid import PredictionGrid
from tfp_salmonid.prediction.output import Prediction
from tfp_salmonid.prediction.scenario import Scenario
from tfp_salmonid.results.run import Results

# A fit keeps its draws in float32, and interpolates what a prediction sums day by day.
_TOLERANCE, _CHECKED_DRAWS = 1e-3, 3
_UNMOVED = "not reached by the change"


def verify(run: Results, fit: SavedFit, forecaster: Forecaster) -> None:
    """The rebuilt model must give the fit's own draws back. Otherwise a file was edited, or misread."""
    grid = PredictionGrid(fit)
    found = forecaster.project(Conditions(Case(grid, Scenario(), 0), slice(0, _CHECKED_DRAWS)))
    for name, label in forecaster.labels(grid).items():
        if name in forecaster.checked:
            fitted, theirs = run.data["posterior"].dataset[name], saved.picked(run, name)[:_CHECKED_DRAWS]
            at = [
                pd.Index(labels).get_indexer(fitted[dim].to_numpy())
                for labels, dim in zip(label.keys.values(), fitted.dims[2:], strict=True)
            ]
            ours = found[name][:, *np.ix_(*at)]
            if min(map(min, at)) < 0 or not np.allclose(ours, theirs, _TOLERANCE, 1e-5 * np.abs(theirs).mean()):
                raise saved.unusable(f"its inputs and its draws do not give back its own {name}")


def forecast(
    run: Results,
    forecaster: Forecaster,
    grid: PredictionGrid,
    scenario: Scenario,
    seed: int,
    notes: list[str],
    below: float | None = None,
) -> Prediction:
    labels = forecaster.labels(grid)
    cells, cases = summaries.cell_table(labels), {"baseline": Case(grid, Scenario(), seed)}
    if scenario:
        cases["scenario"] = Case(grid, scenario, seed)
    draws = {name: summaries.cell_draws(forecaster, case, labels) for name, case in reversed(cases.items())}
    if not all(np.isfinite(array).all() for array in draws.values()):
        raise InputError("Some draws overflow this far from the data. Ask for a smaller change, or fewer years.")
    if scenario:
        draws["difference"] = draws["scenario"] - draws["baseline"]
    beyond = {name: case.beyond() for name, case in cases.items()}
    beyond["difference"] = beyond["baseline"] | beyond.get("scenario", {})
    verdict = "FAILED" if not run.passed else "passed" if run.info["method"] == "hmc" else "approximate"

    def rows(case: str, keys: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
        # A difference of exactly 0 in every draw is an assumption of the model, and must not pass for a finding.
        unmoved = ~values.any(axis=0) & (case == "difference")
        rises = np.where(unmoved | (case != "difference"), np.nan, (values > 0).mean(axis=0))
        more = {"probability_of_rise": rises} if scenario else {}
        if below is not None and keys is cells:
            is_counted = keys["quantity"].isin(grid.setting.counted) & (case != "difference")
            more["probability_below"] = np.where(is_counted, (values < below).mean(axis=0), np.nan)
        table = summaries.described(keys, values, **more)
        table = summaries.remarked(table, np.where(unmoved, _UNMOVED, "outside the data" if beyond[case] else ""))
        table.insert(1, "case", case)
        return table.assign(diagnostics=verdict)

    kinds = [kind for kind in ("baseline", "scenario", "difference") if kind in draws]
    table = pd.concat([rows(kind, cells, draws[kind]) for kind in kinds], ignore_index=True)
    summary = pd.concat([rows(kind, *summaries.averaged(cells, draws[kind])) for kind in kinds])
    warnings = _warnings(run, grid, list(cases.values())[-1], beyond["difference"])
    moves = summary[summary["case"] == "difference"].groupby("quantity", sort=False)["remark"]
    if unmoved := [name for name, remarks in moves if (remarks == _UNMOVED).all()]:
        warnings.append(
            f"In the fitted model the change does not reach {listing(unmoved)}. A difference of 0 there is assumed, "
            "and is no evidence of no effect."
        )
    title = f"{run.info['model']}: {_story(grid, scenario)}"
    draw = partial(forecast_figure, table, run.estimates, forecaster.shown, grid, title)
    notes = [f"Predicted: {_story(grid, scenario)}.", *_methods(grid, cases.get("scenario")), *notes]
    notes += _risks(table, grid, below) if below is not None else []
    summary = summary.sort_index(kind="stable").reset_index(drop=True)
    return Prediction(table, summary, notes, warnings, run.passed, draw)


def _risks(table: pd.DataFrame, grid: PredictionGrid, below: float) -> list[str]:
    lowest = table[table["quantity"] == grid.setting.counted[-1]].dropna(subset="probability_below")
    lowest, found = lowest[lowest["year"] == (year := lowest["year"].max())], []
    for case, rows in lowest.sort_values("probability_below", ascending=False).groupby("case"):
        chances = listing((f"{row.probability_below:.0%} at {row.site}" for row in rows.itertuples()), 8)
        subject = f"In the {case}, the" if lowest["case"].nunique() > 1 else "The"
        found.append(f"{subject} chance of fewer than {below:,g} fish at some time up to {year} is {chances}.")
    return found


def _story(grid: PredictionGrid, scenario: Scenario) -> str:
    years = np.array(grid.years)[grid.predicted.any(axis=0)]
    parts = [" to ".join(dict.fromkeys(map(str, years[[0, -1]])))] if years.any() else []
    parts += [f"new site {listing(grid.sites[grid.fitted[0] :], 3)}"] if grid.is_new_site.any() else []
    parts += dict.fromkeys(f"{change.name} {change.text}" for change in scenario.changes.values())
    if scenario.table is not None:
        parts.append(f"given {listing(name for name in scenario.table if name in grid.known)}")
    if angling := scenario.angling:
        parts.append(f"anglers killing {angling.share:.0%} a year of the fish over {angling.legal_length_mm:g} mm")
    return ", ".join(parts)


def _methods(grid: PredictionGrid, case: Case | None) -> list[str]:
    found = list(grid.setting.notes)
    if grid.is_future.any():
        found.append("Future years get new random effects, and what is not on record from a random year of the study.")
        found += grid.setting.forecast_notes
    if grid.is_new_site.any():
        found.append("A new site gets new random effects, and what is not on record from a random surveyed site.")
    if case is not None:
        start = "from the first future year" if grid.is_future.any() else "throughout, with the fitted random effects"
        found.append(f"The scenario holds {start}. The baseline has the same random numbers.")
        found += grid.setting.angling_notes if case.scenario.angling else ()
        if case.altered:
            found.append(f"These covariates follow the changed daily series: {listing(case.altered, 20)}.")
    return [*found, "The summary averages over the sites and years predicted."]


def _warnings(run: Results, grid: PredictionGrid, case: Case, beyond: Mapping[str, str]) -> list[str]:
    found = [f"The fit FAILED its diagnostics, so do not rely on these numbers. {why}" for why in run.info["failures"]]
    found += [f"From the fit: {text}" for text in run.info["warnings"]]
    found += [f"Outside the range of the data: {how}. The fitted effect may not hold there." for how in beyond.values()]
    found += [text for name, text in grid.setting.cautions.items() if name in case.scenario.changes]
    if case.unreached:
        found.append(
            f"The change cannot reach the sites and years that have no value of {listing(sorted(case.unreached))}, "
            "so the summary understates it."
        )
    if grid.is_new.any() and not case.has_new_effects:
        found.append("No formula has a random effect for the new sites or years, so the intervals may be too narrow.")
    return found
