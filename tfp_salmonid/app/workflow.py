"""The steps of `fit`, `screen` and `run`, from a checked design to a saved run."""

import copy
import platform
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tfp_salmonid.app import registry
from tfp_salmonid.app.clock import Clock
from tfp_salmonid.app.competitors import competitor_abundance, with_competitors
from tfp_salmonid.app.job import Job, write_status
from tfp_salmonid.app.run import Run
from tfp_salmonid.app.saving import save_run
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.backend import CPU, tf
from tfp_salmonid.core.checking import QUICK, Probe, run_tests
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.errors import InputError, plain_disk_errors
from tfp_salmonid.fitting.fitter import ADVI_DRAWS, Fit, Fitter
from tfp_salmonid.fitting.sampling import sample
from tfp_salmonid.guard.judge import judge
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.runtime import costs, devices
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints, fingerprint
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.report.preview import previews
from tfp_salmonid.results.curves import effect_changes, effect_curves, every_draw
from tfp_salmonid.results.estimates import appended, estimates_table, with_remarks
from tfp_salmonid.results.posterior import data_tree, replicates
from tfp_salmonid.rivers.findings import add_sites, add_totals
from tfp_salmonid.screening.candidates import TermSet
from tfp_salmonid.status.findings import Findings

_PACKAGES = ("tensorflow-probability", "numpy", "pandas", "scipy", "arviz", "xarray")
_LONG_RUN_SECONDS, _PREVIEW_SECONDS, _PREVIEW_DRAWS = 60, 120, 32


class _Outcome(NamedTuple):
    fitter: Fitter
    target: Target
    terms: TermSet
    fit: Fit
    selection: Any = None


@plain_disk_errors()
def execute(setup: Setup, job: Job, info: dict[str, Any]) -> Run:
    info = info | {"device": "cpu"}
    info["versions"] |= {"python": platform.python_version()} | _versions()
    folder: Path | None = job.folder
    monitor = Monitor(folder / "tensorboard" if folder else None, job.progress)

    def preview(fitter: Fitter, target: Target, terms: TermSet, state: Any) -> None:
        """During a long run of HMC, TensorBoard shows the model's figures as ADVI has them."""
        if monitor.is_logged:
            rough = _Outcome(fitter, target, terms, fitter.from_advi(target, state, _PREVIEW_DRAWS))
            # Totals would take minutes from the sampler.
            plain = copy.copy(setup)
            plain.status = None
            run = _results(plain, job._replace(method="advi"), info | {"method": "advi"}, rough, Clock())
            for name, png in previews(run, setup.model).items():
                monitor.picture(f"fit_by_advi/{name}", png)

    try:
        clock, checkpoints = job.clock, Checkpoints(folder / "checkpoints" if folder else None)
        # The matrices are small, and idle BLAS threads would spin on the cores that XLA needs.
        with threadpool_limits(1, "blas"), tf.device(CPU), checkpoints.keeping_scratch_on_disk():
            while isinstance(outcome := _fit(setup, job, monitor, checkpoints, clock, preview), Setup):
                setup = outcome
                clock.gather("first_structure")
                info |= {"summary": setup.design.summary(), "notes": setup.notes}
            with monitor.stage("Tables"):
                run = _results(setup, job, info, outcome, clock)
            if folder:
                save_run(run, job, folder, monitor, checkpoints)
        return run
    except BaseException as error:
        if folder:
            write_status(info, folder, "interrupted" if isinstance(error, KeyboardInterrupt) else "error")
        raise
    finally:
        monitor.close()


def _versions() -> dict[str, str]:
    # TensorFlow may be installed as tensorflow-cpu or tensorflow-tpu.
    return {"tensorflow": tf.__version__} | {name: version(name) for name in _PACKAGES}


def _fit(
    setup: Setup,
    job: Job,
    monitor: Monitor,
    checkpoints: Checkpoints,
    clock: Clock,
    preview: Callable[[Fitter, Target, TermSet, Any], None],
) -> _Outcome | Setup:
    """A fit; or, if the data need another structure, the setup with that."""
    clock.end("setup")
    if (abundance := competitor_abundance(setup.design, job.seed, monitor, checkpoints)) is not None:
        clock.end("competitors")

    def build(options: dict[str, object]) -> Fitter:
        analysis = analyse(with_competitors(setup.design_with(options), abundance))
        if job.hmc.precision == "float64":
            analysis.problem = replace(analysis.problem, uses_float32=False)
        name = repr(options) + "".join(revision.reason for revision in setup.revisions)
        fitter = Fitter(analysis, job.seed, monitor, checkpoints, name)
        if setup.model.name not in registry.MODELS:
            _test_model(fitter, name)
        return fitter

    def finish(fitter: Fitter, target: Target, terms: TermSet, state: Any) -> Fit:
        if is_hmc := job.method == "hmc":
            with monitor.later(time.monotonic() + _PREVIEW_SECONDS, lambda: preview(fitter, target, terms, state)):
                fit = sample(fitter, target, state.gaussian, job.hmc)
        else:
            fit = fitter.from_advi(target, state)
        clock.end("hmc" if is_hmc else "draws")
        fit.approximation = fit.approximation or state.gaussian
        return fit

    _prepare(fitter := build({}), job)
    if job.command == "fit":
        state = fitter.approximate(fitter.target, is_for_hmc=job.method == "hmc")
        clock.end("advi")
        if revised := _revised(setup, fitter, state):
            return revised
        return _Outcome(fitter, fitter.target, frozenset(), finish(fitter, fitter.target, frozenset(), state))
    # These import scikit-learn, which a plain fit can do without.
    from tfp_salmonid.screening.screen import Screen
    from tfp_salmonid.screening.selection import confirm, select
    from tfp_salmonid.screening.workers import Workers

    with closing(Workers(checkpoints, job.scheduler)) as workers:
        screen = Screen(fitter, build, setup.candidates, workers)
        clock.end("advi")
        if revised := _revised(setup, fitter, screen.full_fit):
            return revised
        selection = select(screen, monitor, setup.model.unit_name)
    fitter, target, state = screen.converged_fit(selection.ranking.chosen.terms)
    clock.end("screen")
    fit = finish(fitter, target, selection.ranking.chosen.terms, state)
    if job.method == "hmc" and setup.config.search.confirm and sum(not s.failure for s in selection.ranking.sets) > 1:
        selection = confirm(screen, selection, fit, job.hmc)
        clock.end("confirm")
    return _Outcome(fitter, target, selection.ranking.chosen.terms, fit, selection)


def _prepare(fitter: Fitter, job: Job) -> None:
    """Refuse a fit that cannot fit in memory; compile; and say what a long one will need."""
    target, starts, settings = fitter.target, fitter.analysis.starts, None
    if job.method == "hmc":
        settings = hmc.resolved(job.hmc, target)
    draws = settings.chains * settings.draws if settings else ADVI_DRAWS
    needed = costs.memory(target, len(starts), 0 if job.folder else draws)
    costs.refuse_oversized(needed, bool(job.folder))
    if settings and settings.device != "cpu":
        on_device = costs.device_memory(target, settings.chains // devices.count(settings.device))
        costs.refuse_oversized_chains(on_device, devices.memory(settings.device), settings)
        fitter.monitor.say(f"HMC will need about {on_device / 1e9:.2f} GB on each {settings.device.upper()}.")
    start = target.layout.flatten(starts[0])
    with fitter.monitor.stage("Compiling"):
        if settings and target.is_small:
            hmc.compile_ahead(target, start, settings)
        gradient_seconds = costs.gradient_seconds(target, start)
        if settings and not target.is_small:
            # Two compiles at once would set a long fit's peak memory, and save little of its time.
            hmc.compile_ahead(target, start, settings)
    seconds, sentence = costs.forecast(target, len(starts), gradient_seconds, needed, settings)
    if seconds > _LONG_RUN_SECONDS / 2:
        fitter.monitor.say(sentence if job.command == "fit" else f"{sentence} Screening comes on top of that.")


def _revised(setup: Setup, fitter: Fitter, state: Any) -> Setup | None:
    values = fitter.target.values(state.gaussian.mean[None], state.gaussian.centring)
    found = fitter.analysis.revision(setup.config, values)
    return setup.revised(found) if found else None


def _test_model(fitter: Fitter, name: str) -> None:
    """A user's model is tested before each fit. Its density also tells a resumed run whether its code has changed."""
    with fitter.monitor.stage("Model check"):
        probe = Probe(fitter.analysis, Target(replace(fitter.target.problem, uses_float32=False)), 0)
        run_tests(probe, QUICK)
    density = probe.target.density(probe.points, probe.centred).value
    before = fitter.checkpoints.remember(f"model_{fingerprint(name)}", lambda: {"density": density})["density"]
    if not np.allclose(density, before, rtol=1e-9, atol=0):
        raise InputError("Cannot resume, because the model's code has changed. Put it back, or use --overwrite.")


def _results(setup: Setup, job: Job, info: dict[str, Any], outcome: _Outcome, clock: Clock) -> Run:
    fitter, target, terms, fit, selection = outcome
    analysis, design = fitter.analysis, fitter.analysis.design
    estimates = estimates_table(fit.draws, fit.quantities, fit.mixing)
    values = target.values(fit.points, fit.centring)
    tables = analysis.checks(target, values, np.random.default_rng([job.seed, 4]))
    tables |= analysis.information(target, fit.approximation) if fit.approximation else {}
    if "remarks" in tables:
        estimates = with_remarks(estimates, tables.pop("remarks"))
    # Effects are headline numbers, so they get every draw, and agree with estimates.csv on what is clear.
    draws = every_draw(fit.draws, design.rates, terms)
    if len(curves := effect_curves(analysis, design.rates, terms, draws)):
        tables["effect_curves"] = curves
    changes = [tables.pop("effect_changes", ()), effect_changes(analysis, design.rates, terms, draws)]
    if changes := [part for part in changes if len(part)]:
        tables["effect_changes"] = pd.concat(changes, ignore_index=True)
    if selection and setup.candidates.names:
        tables |= selection.tables()
    replicated = replicates(analysis, target, fit, np.random.default_rng([job.seed, 6]))
    judgement = judge(analysis, fit, estimates, replicated)
    failures, tables = fit.failures + judgement.failures, tables | judgement.tables
    verdict = "FAILED" if failures else "passed" if job.method == "hmc" else "approximate"
    estimates = judgement.estimates
    if setup.status:
        status = Findings(setup.status, fit.draws, estimates, job.seed)
        if setup.water:
            add_totals(status, setup.water, draws, terms, job.seed)
        elif setup.status.abundances.river:
            add_sites(status, setup.status)
        # As with a prediction, these are drawn afresh from draws that were diagnosed, and have no R-hat of their own.
        estimates = appended(estimates, estimates_table(status.draws, status.quantities, {}))
        fit = replace(fit, draws=fit.draws | status.draws, quantities=fit.quantities | status.quantities)
        tables |= status.tables
    estimates = estimates.assign(diagnostics=verdict)
    clock.end("tables")
    info = info | fit.facts
    info |= {
        "status": "diagnostics_failed" if failures else "ok",
        "seconds": round(time.monotonic() - clock.started, 1),
        "stages": clock.stages,
        "seconds_by_stage": {stage: spent["wall_seconds"] for stage, spent in clock.stages.items()},
        "failures": failures,
        "guard": [finding._asdict() | {"affected": list(finding.affected)} for finding in judgement.findings],
        "warnings": fitter.warnings
        + setup.cautions
        + (selection.warnings if selection and setup.candidates.names else [])
        + analysis.warnings(fit.draws, tables)
        + _cautions(fit),
        "config": setup.written_out(design),
        "options": design.options.model_dump(mode="json"),
        "priors": {name: str(prior) for name, prior in design.priors.used.items()},
        "formulas": {name: rate.formula(terms) for name, rate in design.rates.items()},
        "added_terms": {name: rate.added for name, rate in design.rates.items() if rate.added},
        "screening": selection.facts if selection else None,
        "tables": list(tables),
    }
    attributes = {"model": setup.config.model, "method": job.method, "diagnostics": verdict}
    data = data_tree(fit, analysis, replicated, attributes | {"inference_library": "tfp_salmonid"})
    tables = {name: table.assign(diagnostics=verdict) for name, table in tables.items()}
    return Run(info, estimates, selection.table if selection else None, tables, data, design.inputs(), setup.model)


def _cautions(fit: Fit) -> list[str]:
    if not fit.sample_stats:
        return ["These intervals come from ADVI and are approximate. Fit by HMC before you publish them."]
    if fit.facts["divergences"] and not fit.failures:
        total = fit.facts["transitions"]
        return [
            f"{fit.facts['divergences']} of {total:,} transitions diverged. A higher hmc.target_accept gives fewer."
        ]
    return []
