"""`simulate` and `demo`: a made-up study, its files, and a run of it."""

import functools
from pathlib import Path

import pandas as pd

from tfp_salmonid.app import registry
from tfp_salmonid.app.job import new_job
from tfp_salmonid.app.request import (
    ConfigLike,
    Folder,
    check_seed,
    config_file,
    data_files,
    folder_of,
    naming,
    opened,
    simulated_settings,
    validated,
)
from tfp_salmonid.app.run import Run
from tfp_salmonid.app.study import Study
from tfp_salmonid.config import Config, Data, Hmc
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import formula_variables, part, simulator
from tfp_salmonid.core.row_design import SIMULATED, RowDesign
from tfp_salmonid.drafting.review import Review
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.results.folder import replacing, taken_entries
from tfp_salmonid.results.tabular import write_csv

_TABLES = tuple(Data.model_fields)
_SIMULATED_ENTRIES = ("truth.csv", "config.toml", *(f"{name}.csv" for name in _TABLES))


def simulate(
    config: ConfigLike,
    out: Folder | None = None,
    *,
    model: type[Model] | None = None,
    seed: int = 0,
    overwrite: bool = False,
    **tables: pd.DataFrame | None,
) -> dict[str, pd.DataFrame]:
    """Simulate the study under the config's [simulate].

    The package's models make up the whole study, and do not read [data]. A model that was written from scratch keeps
    the rows of a real one, and draws new observations for them.

    Args:
        config: the path of a TOML file, or a dict with the same keys.
        out: a folder for the tables, and for a config that fits them. Without it, nothing is written.
        model: a subclass of `Model`, in place of the one that the config names.
        tables: for a model that was written from scratch, DataFrames as for `Study`.
        seed: the same seed gives the same fish.
        overwrite: whether to replace an earlier simulation in `out`.

    Returns:
        The input tables by name, and "truth".

    Example:
        >>> list(simulate(config))
        ['fish', 'surveys', 'covariates', 'truth']
    """
    check_seed(seed)
    with naming(config):
        model, settings = validated(config, model)
        settings, keep = settings.with_added_terms({}), config_file(config)
    if part(model, "simulate") is None:
        from tfp_salmonid.prediction.row_simulation import simulate_rows

        keep += data_files(settings, folder := folder_of(config))
        with naming(config):
            review = Review(settings, opened("simulate", model, settings, tables, folder), model)
            review.refuse_problems()
            with review.explaining():
                design = RowDesign(model, settings, review.sources)
            made = simulate_rows(design, settings.simulate, seed)
    elif tables:
        raise InputError(f"The {model.name} model makes up its own study. Leave out {listing(tables)}.")
    else:
        from tfp_salmonid.core.synthetic_river import with_river

        with naming(config):
            made = simulator(model).simulate_study(model, settings, formula_variables(model, settings), seed)
            made = with_river(made, settings.simulate, seed) if settings.simulate.reaches else made
    if out is not None:
        wanted = ["config.toml", *(f"{name}.csv" for name in made)]
        taken_entries(Path(out), _SIMULATED_ENTRIES, overwrite, "truth.csv", keep, wanted)
        with replacing(Path(out), _SIMULATED_ENTRIES, "truth.csv") as draft:
            _write_simulation(settings, made, draft)
    return made


def demo(
    model: str = "cohort",
    out: Folder | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
    device: str | None = None,
    precision: str | None = None,
) -> Run:
    """Simulate a small study and `run` it.

    Args:
        model: the name of one of the package's models.
        out: a folder for the run, whose subfolder `simulated` gets the study's files and truth.
        seed, overwrite, resume, progress, device, precision: as for `Study.run`.

    Example:
        >>> demo("length_at_age", progress=False).passed
        True
    """
    job = new_job("run", "hmc", out, seed, progress, Hmc())
    config = simulator(registry.model_named(model)).DEMO
    tables = simulate(config, seed=seed)
    study = Study(config, **{name: table for name, table in tables.items() if name != "truth"})
    attach = functools.partial(_write_simulation, study._config, tables)
    return study._execute(job._replace(hmc=study._hmc(device, precision), attach=attach), overwrite, resume)


def _write_simulation(config: Config, tables: dict[str, pd.DataFrame], folder: Path) -> None:
    import tomli_w

    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    data = {name: f"{name}.csv" for name in _TABLES if name in tables}
    settings = simulated_settings(config, keeps_records=SIMULATED in tables["fish"])
    (folder / "config.toml").write_text(
        tomli_w.dumps({"model": config.model, "data": data} | settings), encoding="utf-8"
    )
