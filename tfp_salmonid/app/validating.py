"""Refit a run without its last years or some of its sites, and score what it then predicts of them."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid import config as settings
from tfp_salmonid.app.clock import Clock
from tfp_salmonid.app.job import Job, describe
from tfp_salmonid.app.request import Folder, check_seed
from tfp_salmonid.app.run import Run, load
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.data.surveys.timed import MINUTES
from tfp_salmonid.errors import InputError, listing, suggest
from tfp_salmonid.formulas.terms.space import patterns, placed_sites
from tfp_salmonid.prediction import catches, saved, scores, summaries
from tfp_salmonid.prediction.conditions import Case
from tfp_salmonid.prediction.figures import validation_figure
from tfp_salmonid.prediction.fit import SavedFit
from tfp_salmonid.prediction.forecaster import reopened
from tfp_salmonid.prediction.grid import PredictionGrid
from tfp_salmonid.prediction.output import Destination, Prediction
from tfp_salmonid.prediction.scenario import Scenario
from tfp_salmonid.results.folder import RUN, VALIDATED, write_files
from tfp_salmonid.results.migrations import as_written

_MOST_YEARS, _FOLDS, _FEWEST, _CLUSTERS = 4, 4, 3, 8
_UNSEEN = {
    "years": "In years that it has not seen",
    "sites": "At sites that it has not seen",
    "regions": "In whole regions that it has not seen",
}


def validate(
    run: Run | Folder,
    out: Folder | None = None,
    *,
    hold_out: str = "years",
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Prediction:
    """How well a run's model predicts catches that it has not seen, beside simple rules. It refits by ADVI.

    Args:
        run: a finished run of the removal, cohort or integrated model, or its folder. A folder's report
            gains the verdict.
        out: a folder for the table, its summary and a figure. Without it, nothing is written.
        hold_out: "years", for the last four, or the last third if that is fewer; or "sites", a quarter at a time,
            and then whole regions if there are regions or positions.
        seed: the same seed gives the same result.
        overwrite: whether to replace an earlier validation in `out`.
        progress: whether to say what is being fitted.

    Example:
        >>> validate(run, progress=False).summary["rule"].tolist()[:2]
        ['model', "the site's past catches"]
    """
    check_seed(seed)
    if hold_out not in ("years", "sites"):
        raise InputError(f"`hold_out` is {hold_out!r:.40}. {suggest(str(hold_out), ['years', 'sites'])}")
    destination, folder = Destination(out, "validation", overwrite), None if isinstance(run, Run) else run
    run = run if isinstance(run, Run) else load(run)
    whole, _ = saved.from_run(run, run._needed_model())
    design: Any = whole.design
    if design.abundances() is None:
        raise InputError(
            f"The {run.info['model']} model does not predict catches, so it cannot be validated in this way."
        )
    if MINUTES in design.surveys:
        raise InputError("Timed catches cannot be scored beside full ones. To validate, leave them out with `where`.")
    surveys = design.surveys.assign(catch=design.catch.sum(axis=(1, 2)), effort=scores.effort(design.surveys))
    surveys, rows, warnings = surveys.assign(is_scored=surveys.index.isin(design.abundances().surveys.index)), [], []
    for kind, label, is_held in _folds(surveys, hold_out, _regions(run, design), np.random.default_rng(seed)):
        if progress:
            print(f"Fitting without {label}", file=sys.stderr)
        refit = _refitted(run, whole, is_held, seed)
        warnings += [f"Without {label}, the fit FAILED its diagnostics. {why}" for why in refit.info["failures"]]
        scored = _scored(refit, surveys[~is_held], surveys[is_held & surveys["is_scored"]], hold_out, seed)
        rows += [{"held_out": kind} | row for row in scored]
    if not rows:
        raise InputError("No site of the last years had been fished before, so there is nothing to score.")
    table = pd.DataFrame(rows).assign(diagnostics="FAILED" if warnings else "approximate")
    summary, passed = scores.summarise(table), not warnings
    notes = [
        f"The model was refitted by ADVI without {label if hold_out == 'years' else 'each part of the sites in turn'}.",
        "Scores are of log(1 + catch), and lower is better. `coverage` is that of the 95% intervals.",
    ]
    verdicts = {str(kind): _verdict(str(kind), own, passed) for kind, own in summary.groupby("held_out", sort=False)}
    for verdict in verdicts.values():
        (notes if verdict["passed"] else warnings).append(verdict["text"])
    if folder is not None:
        _add_to_report(run, Path(folder), verdicts, notes)
    result = Prediction(table, summary, notes, warnings, passed, partial(validation_figure, table))
    return destination.save(result, {"hold_out": hold_out, "seed": seed, "run": {"inputs": run.info["inputs"]}})


def _verdict(kind: str, summary: pd.DataFrame, has_settled: bool) -> dict[str, Any]:
    ours, best = summary.iloc[0], summary.loc[summary["crps"][1:].idxmin()]
    is_better = bool(ours["crps"] < best["crps"])
    text = (
        f"{_UNSEEN[kind]}, the model does {'better than every' if is_better else 'no better than a'} simple rule: its "
        f"CRPS is {ours['crps']:.3g}, against {best['crps']:.3g} for {best['rule']}, and {ours['coverage']:.0%} of its "
        "intervals held."
    )
    return {
        "passed": is_better and has_settled,
        "text": text + ("" if has_settled else " A refit failed its diagnostics."),
    }


def _add_to_report(run: Run, folder: Path, verdicts: dict[str, dict], notes: list[str]) -> None:
    run.info["validation"] = run.info.get("validation", {}) | verdicts
    try:
        write_files(folder, {VALIDATED: json.dumps(run.info["validation"], indent=2).encode()}, (VALIDATED,), RUN)
        run.report(folder)
    except InputError as error:
        notes.append(f"The run's report could not be given this result. {error}")


def _regions(run: Run, design: Any) -> pd.Series | None:
    """By site: those of [status]; or else, where there are positions, the nearest of a few sites that lie far apart."""
    if "regions" in run.tables and run.tables["regions"]["region"].nunique() > 1:
        return run.tables["regions"].set_index("site")["region"]
    grid = design.rates[design.abundances().rate].grid
    if (found := patterns(grid)) is None or len(found.knots) < 2 * _CLUSTERS:
        return None
    sites, points = placed_sites(grid)
    nearest = found.distances.between(found.knots[:_CLUSTERS], points[points >= 0]).argmin(axis=0)
    return pd.Series(nearest, sites[points >= 0])


def _folds(
    surveys: pd.DataFrame, hold_out: str, regions: pd.Series | None, rng: np.random.Generator
) -> Iterator[tuple[str, str, pd.Series]]:
    """What is held out, in a word and in full, and the surveys that it has."""
    column = surveys[hold_out.removesuffix("s")]
    if len(labels := np.sort(column.unique())) < _FEWEST:
        raise InputError(f"To hold out {hold_out}, a study needs at least {_FEWEST}, and this has {len(labels)}.")
    if hold_out == "years":
        parts = [("years", labels[-min(_MOST_YEARS, len(labels) // 3) :])]
    else:
        parts = [("sites", part) for part in np.array_split(rng.permutation(labels), min(_FOLDS, len(labels)))]
    if hold_out == "sites" and regions is not None:
        # The largest regions first, each to the smallest part.
        whole: list[list[str]] = [[] for _ in range(_FOLDS)]
        for sites in sorted(regions.groupby(regions).groups.values(), key=len, reverse=True):
            min(whole, key=len).extend(sites)
        parts += [("regions", np.array(part)) for part in whole if 0 < len(part) < len(labels) - 1]
    return ((kind, listing(np.sort(part), 4), column.isin(part)) for kind, part in parts)


def _refitted(run: Run, whole: SavedFit, is_held: pd.Series, seed: int) -> Run:
    """With the run's own options and terms, and any priors that were the user's."""
    from tfp_salmonid.app import workflow

    model, inputs, is_kept = run._needed_model(), dict(run._inputs), ~is_held.to_numpy()
    survey = inputs["fish"]["survey"].astype(int).to_numpy()
    inputs["fish"] = inputs["fish"].assign(survey=is_kept.cumsum()[survey] - 1)[is_kept[survey]]
    inputs["surveys"] = inputs["surveys"][is_kept]
    formulas = {
        name: as_written(name, fitted, run.info["config"], True) for name, fitted in run.info["formulas"].items()
    }
    given = {"formulas": formulas, "screen": {}, "priors": run.info["given_config"].get("priors", {})}
    config = settings.validate(settings.Config, whole.config.model_dump(exclude_unset=True) | given).with_added_terms(
        {}
    )
    setup = Setup.settled(model, config, reopened(model, config, inputs), has_status=False)
    job = Job("fit", "advi", seed, None, False, Clock(), config.hmc)
    return workflow.execute(setup, job, describe(setup, job))


def _scored(refit: Run, known: pd.DataFrame, held: pd.DataFrame, hold_out: str, seed: int) -> list[dict]:
    fit, forecaster = saved.from_run(refit, refit._needed_model())
    years = int(held["year"].max() - known["year"].max()) if hold_out == "years" else 0
    grid = PredictionGrid(fit, years, [] if years else list(held["site"].unique()), is_limited=False)
    grid.predicted &= (
        pd.MultiIndex.from_product([grid.sites, grid.years])
        .isin(list(zip(held["site"], held["year"], strict=True)))
        .reshape(grid.shape)
    )
    if not grid.predicted.any():
        return []
    design: Any = fit.design
    labels = {"total_catch": forecaster.labels(grid)["total_catch"]}
    cells, draws = summaries.cell_table(labels), summaries.cell_draws(forecaster, Case(grid, Scenario(), seed), labels)
    like, rows = scores.effort(design.surveys)[catches.like_surveys(grid, design.surveys)[0]], []
    for _, survey in held.merge(cells[["site", "year"]].reset_index(names="cell")).iterrows():
        scale = survey["effort"] / like[grid.sites.index(survey["site"]), grid.years.index(survey["year"])]
        keys = {"site": survey["site"], "date": f"{survey['date']:%Y-%m-%d}", "catch": int(survey["catch"])}
        rules = {scores.MODEL: np.log1p(scale * draws[:, survey["cell"]].astype(float))} | scores.simple_rules(
            known, survey
        )
        rows += [keys | {"rule": name} | scores.scored(own, np.log1p(survey["catch"])) for name, own in rules.items()]
    return rows
