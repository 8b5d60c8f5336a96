"""The steps of `fit`, `screen` and `run`, from a checked design to a saved run."""

import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tfp_salmonid._version import __version__
from tfp_salmonid.backend import tf
from tfp_salmonid.config import Config
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.fitting import Fit, Fitter
from tfp_salmonid.inference import advi
from tfp_salmonid.inference.monitor import Monitor
from tfp_salmonid.inference.target import Target
from tfp_salmonid.models import model_package
from tfp_salmonid.models.base import Design
from tfp_salmonid.results.estimates import estimates_table
from tfp_salmonid.results.posterior import data_tree
from tfp_salmonid.results.run import FORMAT_VERSION, Run, save, write_info
from tfp_salmonid.sampling import sample
from tfp_salmonid.screening.candidates import Candidates, TermSet
from tfp_salmonid.screening.search import Scored, Screen, rank

_PACKAGES = ("tensorflow", "tensorflow-probability", "numpy", "pandas", "scipy", "arviz", "xarray")


class Job(NamedTuple):
    command: str
    method: str
    seed: int
    folder: Path | None
    progress: bool
    started: float


def execute(config: Config, sources: Sources, design: Design, job: Job) -> Run:
    info = _describe(config, sources, design, job)
    if job.folder:
        write_info(info, job.folder)
    monitor = Monitor(job.folder / "tensorboard" if job.folder else None, job.progress)
    try:
        # The matrices are small, and idle BLAS threads would spin on the cores that XLA needs.
        with threadpool_limits(1, "blas"):
            run = _fit(config, design, job, info, monitor)
        if job.folder:
            with monitor.stage("Saving"):
                save(run, design.inputs(), job.folder)
                (job.folder / "report.html").write_text(run.report(), encoding="utf-8")
        return run
    except BaseException as error:
        if job.folder and not (job.folder / "inputs").exists():
            write_info(
                info | {"status": "interrupted" if isinstance(error, KeyboardInterrupt) else "error"}, job.folder
            )
        raise
    finally:
        monitor.close()


def _fit(config: Config, design: Design, job: Job, info: dict[str, Any], monitor: Monitor) -> Run:
    clock = {"setup": time.monotonic()}
    model, candidates = model_package(config.model).model(design), Candidates(design.rates)
    fitter = Fitter(model, design.rates, job.seed, monitor)
    terms: TermSet = frozenset(candidates.names if job.command != "fit" else ())
    target = Target(model.problem).with_data(candidates.masks(terms))
    state = fitter.approximate(target)
    clock["advi"] = time.monotonic()
    table = screening = None
    if job.command != "fit":
        table, terms, screening, target, state = _screen(fitter, candidates, target, state)
        clock["screen"] = time.monotonic()
    fit = sample(fitter, target, state.gaussian, config.hmc) if job.method == "hmc" else fitter.from_advi(target, state)
    clock["hmc" if job.method == "hmc" else "draws"] = time.monotonic()

    verdict = "FAILED" if fit.failures else "passed" if job.method == "hmc" else "approximate"
    estimates = estimates_table(fit.draws, fit.quantities, fit.mixing).assign(diagnostics=verdict)
    checks = model.checks(target, target.values(fit.points, fit.warp), np.random.default_rng([job.seed, 4]))
    clock["tables"] = time.monotonic()
    info = (
        info
        | fit.facts
        | {
            "status": "diagnostics_failed" if fit.failures else "ok",
            "seconds": round(clock["tables"] - job.started, 1),
            "seconds_by_stage": dict(
                zip(clock, np.diff([job.started, *clock.values()]).round(1).tolist(), strict=True)
            ),
            "failures": fit.failures,
            "warnings": fitter.warnings + model.warnings(fit.draws) + _cautions(fit),
            "formulas": {name: rate.formula(terms) for name, rate in design.rates.items()},
            "screening": screening,
            "tables": list(checks),
        }
    )
    attributes = {
        "model": config.model,
        "method": job.method,
        "diagnostics": verdict,
        "inference_library": "tfp_salmonid",
    }
    tables = {name: check.assign(diagnostics=verdict) for name, check in checks.items()}
    return Run(info, estimates, table, tables, data_tree(fit, model, attributes))


def _screen(
    fitter: Fitter, candidates: Candidates, target: Target, full: advi.State
) -> tuple[pd.DataFrame, TermSet, dict[str, Any], Target, advi.State]:
    units = fitter.model.units
    level = candidates.leave_out_by(units)
    groups = pd.factorize(units[level])[0] if level else np.arange(len(units))
    screen = Screen(target, candidates, full.gaussian, groups, fitter.seed)
    with fitter.monitor.stage("Screening") as stage:

        def watch(scored: Scored) -> None:
            stage.advance(1, f"{len(screen.scored)} sets")
            stage.scalars("screen", elpd_loo=scored.scores.loo.sum(), elbo=scored.elbo)

        screen.search(watch)
        table, terms = rank(list(screen.scored.values()), candidates)
        target, state = screen.fit(terms)
        state = advi.run(target, state, fitter.seed)
        stage.advance(0, f"{len(screen.scored)} sets; recommended: {candidates.label(terms)}")
    if not full.converged:
        table["reliable"] = False
    if not table["reliable"].all():
        count = int((~table["reliable"]).sum())
        fitter.warnings.append(f"The scores of {count} of {len(table)} screened sets are unreliable; see screen.csv.")
    facts = {
        "recommended": candidates.label(terms),
        "left_out": level or fitter.model.unit_name,
        "groups": len(set(groups)),
    }
    return table, terms, facts, target, state


def _cautions(fit: Fit) -> list[str]:
    if not fit.sample_stats:
        return ["These intervals come from ADVI and are approximate. Fit by HMC before you publish them."]
    if fit.facts["divergences"] and not fit.failures:
        total = fit.sample_stats["diverging"].size
        return [
            f"{fit.facts['divergences']} of {total:,} transitions diverged. A higher hmc.target_accept gives fewer."
        ]
    return []


def _describe(config: Config, sources: Sources, design: Design, job: Job) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "model": config.model,
        "command": job.command,
        "method": job.method,
        **dict.fromkeys(("seconds", "max_r_hat", "min_ess", "divergences")),
        "seed": job.seed,
        "device": tf.DeviceSpec.from_string(tf.constant(0.0).device).device_type.lower(),
        "versions": {"tfp-salmonid": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        "config": config.model_dump(mode="json", exclude_unset=True),
        "options": design.options.model_dump(mode="json"),
        "priors": {name: str(prior) for name, prior in design.priors.used.items()},
        "inputs": {kind: {"name": table.name, "sha256": table.sha256} for kind, table in sources.tables.items()},
        "summary": design.summary(),
        "notes": design.notes,
    }
