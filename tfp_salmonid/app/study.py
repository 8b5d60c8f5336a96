"""A config with its data: what was understood, its fits, and its joint distribution."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tfp_salmonid.app.job import Job, describe, new_job, occupy
from tfp_salmonid.app.request import (
    ConfigLike,
    Folder,
    check_method,
    check_seed,
    config_file,
    data_files,
    folder_of,
    naming,
    opened,
    validated,
)
from tfp_salmonid.app.run import Run
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import ConfigError, Hmc, validate
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.drafting.review import Review
from tfp_salmonid.errors import InputError
from tfp_salmonid.report.ranges import Ranges
from tfp_salmonid.results.folder import claim_file, write_file

if TYPE_CHECKING:
    from tfp_salmonid.core.analysis import Analysis
    from tfp_salmonid.prediction.output import Prediction

_CLASSICAL_ROWS = 20
_CLASSICAL = (
    ("Classical estimates", "carle_strub", ("passes", "caught", "carle_strub", "zippin")),
    ("Mark-recapture estimates", "chapman", ("marked", "examined", "recaptured", "chapman", "chapman_se")),
)


def _classical_lines(table: "pd.DataFrame") -> Iterator[str]:
    for title, estimate, columns in _CLASSICAL:
        if estimate in table and len(usable := table.dropna(subset=estimate)):
            shown = usable.filter(["site", "date", "group", *columns]).tail(_CLASSICAL_ROWS).astype("string").fillna("")
            rest = f" (the last {len(shown)} of {len(usable):,}; check --out gives all)"
            yield from ["", f"{title} of abundance{rest if len(shown) < len(usable) else ''}:"]
            yield from (f"  {line}" for line in shown.to_string(index=False).splitlines())


class Study:
    """A config and its data, read and checked.

    Args:
        config: the path of a TOML file, or a dict with the same keys.
        model: a subclass of `Model` to fit, in place of the one that the config names.
        tables: DataFrames to use in place of the config's files, by their names under [data]: `fish=...`.
            The config's `columns` and `where` apply to them too.

    Raises:
        InputError: for anything wrong with the config or the data.

    Example:
        >>> study = Study({"model": "removal"}, fish=fish)
    """

    def __init__(self, config: ConfigLike, *, model: type[Model] | None = None, **tables: pd.DataFrame | None) -> None:
        self._source = config
        folder = folder_of(config)
        with naming(config):
            self._model, self._config = model, settings = validated(config, model)
            self._review = Review(settings, opened("Study", model, settings, tables, folder), model)
            self._review.refuse_problems()
            with self._review.explaining():
                self._setup = Setup.settled(model, settings, self._review.sources)
        self._design = self._setup.design
        self._files = data_files(settings, folder)

    @property
    def notes(self) -> list[str]:
        """Every row set aside, value filled in and assumption made.

        Example:
            >>> study.notes[0]
            'There are no usable weights, so biomass is not estimated.'
        """
        return list(self._setup.notes)

    def check(self, out: Folder | None = None, *, overwrite: bool = False) -> str:
        """What was understood from the data, as text.

        Args:
            out: an HTML file in which to draw the data too.
            overwrite: whether to replace that file.

        Example:
            >>> print(study.check())
            Model: removal
            Fish: ...
        """
        design = self._design
        classical = design.classical()
        lines = [f"Model: {self._config.model}", *design.summary()]
        lines += [*(self._setup.status.summary() if self._setup.status else ())]
        lines += [*(self._setup.water.summary() if self._setup.water else ()), ""]
        lines += [f"  {line}" for line in design.overview().to_string(index=False).splitlines()]
        lines += [] if classical is None else _classical_lines(classical)
        ranges = Ranges.of(design, self._config, self._review.doubted)
        lines += ranges.lines()
        used = {name for rate in design.rates.values() for term in rate.terms for name in term.sources}
        lines += ["", "Columns:", *self._review.lines(used)]
        lines += ["", "Formulas:", *(f"  {name} = {rate.formula()}" for name, rate in design.rates.items())]
        if self._setup.candidates.names:
            lines += ["", f"Candidate terms: {', '.join(self._setup.candidates.names)}"]
        for heading, are_cautions in (("Notes:", False), ("Warnings:", True)):
            if notes := [note for note in self.notes if (note in self._setup.cautions) == are_cautions]:
                lines += ["", heading, *(f"  - {note}" for note in notes)]
        if out is not None:
            from tfp_salmonid.report import data_page

            claim_file(Path(out), [*self._files, *config_file(self._source)], overwrite, "your files", "check.html")
            write_file(Path(out), data_page.render("\n".join(lines), design.inputs(), classical, ranges))
        return "\n".join(lines)

    def check_priors(self, out: Folder | None = None, *, seed: int = 0, overwrite: bool = False) -> "Prediction":
        """What the priors alone imply for this study, beside what its data show. Nothing is fitted.

        Args:
            out: a folder for the table, its summary and a figure. Without it, nothing is written.
            seed: the same seed gives the same result.
            overwrite: whether to replace an earlier check in `out`.

        Example:
            >>> study.check_priors().warnings
            []
        """
        from tfp_salmonid.prediction.output import Destination
        from tfp_salmonid.prediction.priors import check_priors

        check_seed(seed)
        destination = Destination(out, "priors", overwrite, self._files)
        used = {name: str(prior) for name, prior in self._design.priors.used.items()}
        return destination.save(check_priors(self._config, self._design, int(seed)), {"seed": seed, "priors": used})

    def fit(
        self,
        out: Folder | None = None,
        *,
        method: str = "hmc",
        seed: int = 0,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = True,
        device: str | None = None,
        precision: str | None = None,
    ) -> Run:
        """Fit the formulas as they stand.

        Args:
            out: a folder in which to save the run. Without it, nothing is written.
            method: "hmc" is exact, and "advi" is quick and approximate.
            seed: the same seed gives the same result.
            overwrite: whether to replace earlier results in `out`.
            resume: whether to go on with the run in `out`.
            progress: whether to show progress bars.
            device: "auto", "cpu", "gpu" or "tpu", in place of the config's hmc.device.
            precision: "auto", "float32" or "float64", in place of the config's hmc.precision.

        Example:
            >>> study.fit(method="advi", progress=False)
            <Run: removal by advi, status ok>
        """
        check_method(method)
        job = new_job("fit", method, out, seed, progress, self._hmc(device, precision))
        return self._execute(job, overwrite, resume)

    def screen(
        self,
        out: Folder | None = None,
        *,
        seed: int = 0,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = True,
        scheduler: str | None = None,
    ) -> Run:
        """Rank sets of the candidate terms by ADVI. The estimates are ADVI's, for the recommended set.

        Args:
            out: a folder in which to save the run. Without it, nothing is written.
            seed: the same seed gives the same result.
            overwrite: whether to replace earlier results in `out`.
            resume: whether to go on with the run in `out`.
            progress: whether to show progress bars.
            scheduler: the address of a Dask scheduler, whose workers then fit the sets.

        Example:
            >>> study.screen(progress=False).info["screening"]["recommended"]
            'density:cover'
        """
        if not self._setup.candidates.names:
            with naming(self._source):
                raise ConfigError(
                    'there is nothing to screen. List candidates under [screen], as in growth = ["flow"].'
                )
        job = new_job("screen", "advi", out, seed, progress, self._config.hmc, scheduler)
        return self._execute(job, overwrite, resume)

    def run(
        self,
        out: Folder | None = None,
        *,
        seed: int = 0,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = True,
        scheduler: str | None = None,
        device: str | None = None,
        precision: str | None = None,
    ) -> Run:
        """Screen the candidate terms, then fit the recommended set by HMC.

        Args:
            out: a folder in which to save the run. Without it, nothing is written.
            seed: the same seed gives the same result.
            overwrite: whether to replace earlier results in `out`.
            resume: whether to go on with the run in `out`.
            progress: whether to show progress bars.
            scheduler: the address of a Dask scheduler, whose workers then fit the sets.
            device: "auto", "cpu", "gpu" or "tpu", in place of the config's hmc.device.
            precision: "auto", "float32" or "float64", in place of the config's hmc.precision.

        Example:
            >>> study.run(progress=False).table("effect")["term"].tolist()
            ['density:cover']
        """
        job = new_job("run", "hmc", out, seed, progress, self._hmc(device, precision), scheduler)
        return self._execute(job, overwrite, resume)

    def joint_distribution(self) -> Any:
        """The model with this study's design, formulas and priors, as a TFP `JointDistributionCoroutine` in float64.

        Its nodes are the variables, under their names in the posterior, and then the observations. Terms under [screen]
        are switched off, so their coefficients keep their priors. Pin it to `observed()` to fit it.

        Example:
            >>> joint = study.joint_distribution()
            >>> joint.sample(seed=(1, 2)).catch.shape
            TensorShape([12, 3, 2])
            >>> posterior = joint.experimental_pin(**study.observed())
            >>> bool(tf.math.is_finite(posterior.unnormalized_log_prob(**study.initial_values())))
            True
        """
        return self._analysis.joint.distribution(as_tensors(dict(self._analysis.problem.data)))

    def observed(self) -> dict[str, Any]:
        """The observations as tensors, by the names of their nodes in `joint_distribution()`.

        Example:
            >>> list(study.observed())
            ['catch']
        """
        from tfp_salmonid.inference.density.target import pinned_nodes

        data, values = as_tensors(dict(self._analysis.problem.data)), self.initial_values()
        nodes = pinned_nodes(self._analysis.joint.distribution(data), data | values)
        return {name: data[name] for name, _ in nodes if name not in values}

    def initial_values(self) -> dict[str, Any]:
        """Rough values of the variables in `joint_distribution()`, as tensors. The package's own fits start there.

        Example:
            >>> study.initial_values()["typical_capture"].shape
            TensorShape([1])
        """
        return {name: as_tensors(draws[0]) for name, draws in self._analysis.start_draws(1).items()}

    @functools.cached_property
    def _analysis(self) -> "Analysis":
        from tfp_salmonid.app.competitors import competitor_abundance, with_competitors
        from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
        from tfp_salmonid.inference.runtime.monitor import Monitor

        return analyse(with_competitors(self._design, competitor_abundance(self._design, 0, Monitor(), Checkpoints())))

    def _hmc(self, device: str | None, precision: str | None) -> Hmc:
        given = {key: value for key, value in (("device", device), ("precision", precision)) if value is not None}
        settings = validate(Hmc, self._config.hmc.model_dump(exclude_unset=True) | given)
        if settings.device in ("gpu", "tpu"):
            from tfp_salmonid.inference.runtime import devices

            devices.find(settings.device)
        return settings

    def _execute(self, job: Job, overwrite: bool, resume: bool) -> Run:
        info = describe(self._setup, job)
        with contextlib.ExitStack() as stack, naming(self._source):
            if job.folder is not None:
                stack.enter_context(occupy(job.folder, info, self._files, overwrite, resume))
            elif resume:
                raise InputError("There is no folder to resume. Give `out`.")
            from tfp_salmonid.app import workflow

            return workflow.execute(self._setup, job, info)


def check_model(study: Study, *, seed: int = 0) -> pd.DataFrame:
    """Test a study's model numerically: its shapes, blocks, gradients, float32 arithmetic and samples.

    Args:
        study: a model with some data, as in `Study(config, model=YourClass, fish=...)`.
        seed: chooses the points at which it is tested.

    Returns:
        A row for each test, with its relative `error` and the `limit` on that. A test that does not apply to the
        model is `skipped`, and has no error.

    Raises:
        ModelError: if a test fails. The message says what to change.

    Example:
        >>> check_model(study)["test"].tolist()
        ['draws', 'blocks', 'units', 'gradients', 'float32', 'samples']
    """
    from tfp_salmonid.core.checking import Probe, run_tests
    from tfp_salmonid.inference.density.target import Target

    check_seed(seed)
    if not isinstance(study, Study):
        raise InputError("A model is tested on data. Write check_model(Study(config, model=YourClass, fish=...)).")
    return run_tests(Probe(study._analysis, Target(replace(study._analysis.problem, uses_float32=False)), int(seed)))
