"""The `salmonid` command."""

import enum
import gc
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tfp_salmonid
from tfp_salmonid.errors import NO_ROOM, FitError, InputError

if TYPE_CHECKING:
    import pandas as pd

    from tfp_salmonid import Prediction, Programme, Run, Study

app = typer.Typer(
    help="Abundance, growth and survival of trout, salmon and grayling, with honest intervals.",
    epilog="Exit status: 0 done; 2 bad input or config; 3 finished and saved, but diagnostics failed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.", show_default=False)]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A saved run.", show_default=False)]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.", show_default=False)]
MaybeOut = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write.")]
Effort = Annotated[list[int] | None, typer.Option(metavar="N", help="A number to try; repeat it for several.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")]
OverwriteFile = Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run in that folder.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Fit the sets or parts on this Dask cluster.")]
By = Annotated[str | None, typer.Option(metavar="COLUMN", help="Take each river, species or the like apart.")]
Device = Annotated[str | None, typer.Option(metavar="auto|cpu|gpu|tpu", help="Where HMC runs.")]
Precision = Annotated[str | None, typer.Option(metavar="auto|float32|float64", help="HMC's arithmetic.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no notes or progress bars.")]


class Method(enum.StrEnum):
    hmc = "hmc"
    advi = "advi"


def _show_version(asked: bool) -> None:
    if asked:
        print(tfp_salmonid.__version__)
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Options before the command's name."""


@app.command()
def demo(
    out: Out,
    model: Annotated[str, typer.Argument(help="The model to try.")] = "cohort",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    device: Device = None,
    precision: Precision = None,
    quiet: Quiet = False,
) -> None:
    """Run the main job on a simulated study; it needs no files."""
    asked: dict[str, Any] = {"seed": seed, "overwrite": overwrite, "resume": resume, "progress": not quiet}
    _conclude(tfp_salmonid.demo(model, out, **asked, device=device, precision=precision), out)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list them.")] = None,
    out: MaybeOut = None,
) -> None:
    """Copy an example's real data and config into a folder, by default one with its name."""
    from tfp_salmonid import datasets

    if name is None:
        print("\n".join(f"{each}\n    {text}" for each, text in datasets.examples().items()))
        return
    files = datasets.copy_example(name, folder := out or Path(name))
    print(f"Wrote {', '.join(path.name for path in files)} in {folder}.")
    if len(files) == 1:
        print(f"It is a simulated study. Next: salmonid simulate {files[0]} --out DIR")
    elif files[0].suffix == ".toml":
        print(f"Next: salmonid check {files[0]}")


@app.command()
def init(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="The model to fit.", show_default=False)],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Your tables.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="CONFIG", help="The file to write; - prints it.")] = Path("config.toml"),
    overwrite: OverwriteFile = False,
) -> None:
    """Look at the files, match their columns, and write a commented config."""
    if str(out) == "-":
        print(tfp_salmonid.init(model, files), end="")
        return
    text = tfp_salmonid.init(model, files, out, overwrite=overwrite)
    chosen = text.partition("\n[options]")[0].splitlines()
    print(f"Wrote {out}, with these choices:")
    for line in chosen:
        if line and (not line.startswith("#") or " is not used: " in line or line.startswith("## Check")):
            print(f"  {line}")
    try:
        tfp_salmonid.Study(out)
    except InputError as error:
        print(f"It needs an edit before it runs. {error}")
    print(f"Read it through, then: salmonid check {out}")


@app.command()
def check(
    config: ConfigFile,
    out: Annotated[Path | None, typer.Option(metavar="PAGE", help="Also draw the data, in this HTML file.")] = None,
    overwrite: OverwriteFile = False,
    by: By = None,
) -> None:
    """Read the data and print what was understood, without fitting."""
    if by is not None:
        if out:
            raise InputError("--out draws one study. Leave it out with --by, or pick one part with `where`.")
        programme = tfp_salmonid.Programme(config, by)
        table = programme.check()
        _list_parts(programme, table, "summary")
        raise typer.Exit(2 * bool((table["status"] != "ok").any()))
    # Collecting garbage among so many new objects, now and at exit, would take much of this short command's time.
    gc.disable()
    try:
        print(tfp_salmonid.Study(config).check(out, overwrite=overwrite))
    finally:
        gc.freeze()
        gc.enable()


@app.command()
def simulate(config: ConfigFile, out: Out, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Write simulated tables, their truth and a config that fits them."""
    tables = tfp_salmonid.simulate(config, out, seed=seed, overwrite=overwrite)
    print(f"Simulated {len(tables['fish']):,} fish as set under [simulate]. The truth is in {out / 'truth.csv'}.")
    print(f"Fit them with: salmonid run {out / 'config.toml'} --out DIR")


@app.command()
def fit(
    config: ConfigFile,
    out: Out,
    method: Annotated[Method, typer.Option(help="hmc is exact; advi is quick and approximate.")] = Method.hmc,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    device: Device = None,
    precision: Precision = None,
    quiet: Quiet = False,
    by: By = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit the formulas as they stand."""
    asked: dict[str, Any] = {"seed": seed, "overwrite": overwrite, "resume": resume, "progress": not quiet}
    asked |= {"method": method.value, "device": device, "precision": precision}
    if by is not None:
        programme = tfp_salmonid.Programme(config, by)
        _conclude_parts(programme, programme.fit(out, **asked, scheduler=scheduler), out)
    elif scheduler:
        raise InputError("One fit cannot be shared among workers. Add --by COLUMN, or leave out --scheduler.")
    else:
        _conclude(_study(config, quiet).fit(out, **asked), out)


@app.command()
def screen(
    config: ConfigFile,
    out: Out,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Rank the candidate covariate sets by ADVI."""
    asked: dict[str, Any] = {"seed": seed, "overwrite": overwrite, "resume": resume, "progress": not quiet}
    _conclude(_study(config, quiet).screen(out, **asked, scheduler=scheduler), out)


@app.command()
def run(
    config: ConfigFile,
    out: Out,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    scheduler: Scheduler = None,
    device: Device = None,
    precision: Precision = None,
    quiet: Quiet = False,
    by: By = None,
) -> None:
    """The main job: screen, fit the recommended set by HMC, report."""
    asked: dict[str, Any] = {"seed": seed, "overwrite": overwrite, "resume": resume, "progress": not quiet}
    asked |= {"scheduler": scheduler, "device": device, "precision": precision}
    if by is not None:
        programme = tfp_salmonid.Programme(config, by)
        _conclude_parts(programme, programme.run(out, **asked), out)
    else:
        _conclude(_study(config, quiet).run(out, **asked), out)


@app.command()
def report(folder: RunFolder) -> None:
    """Write a saved run's report.html again, without refitting."""
    saved = tfp_salmonid.load(folder)
    saved.report(folder)
    _conclude(saved, folder)


@app.command()
def predict(
    folder: RunFolder,
    out: MaybeOut = None,
    years: Annotated[int | None, typer.Option(metavar="N", help="Forecast this many years.")] = None,
    new_site: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A site that was not surveyed.")] = None,
    change: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=CHANGE", help="temperature_c=+2 adds, flow=-10% scales, and flow==5 sets."),
    ] = None,
    covariates: Annotated[Path | None, typer.Option(metavar="FILE", help="New values, by site or year.")] = None,
    angling: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The share of legal fish that anglers kill each year.")
    ] = None,
    legal_length: Annotated[
        float | None, typer.Option(metavar="MM", help="The least length that anglers keep.")
    ] = None,
    below: Annotated[float | None, typer.Option(metavar="N", help="Give the chance of fewer fish than this.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Future years, new sites and scenarios from a saved run, without refitting."""
    changes: dict[str, str] = {}
    for name, sign, size in (text.partition("=") for text in change or []):
        if not sign or name in changes:
            raise InputError(f"--change {name}: give each name one change, as in --change temperature_c=+2.")
        changes[name] = size
    asked: dict[str, Any] = {"years": years, "new_sites": new_site or (), "changes": changes, "covariates": covariates}
    asked |= {"angling": angling, "legal_length_mm": legal_length, "below": below}
    _show(tfp_salmonid.predict(folder, out, **asked, seed=seed, overwrite=overwrite), out)


@app.command()
def validate(
    folder: RunFolder,
    hold_out: Annotated[str, typer.Option(metavar="years|sites", help="What to leave out.")] = "years",
    out: MaybeOut = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Refit a saved run without some years or sites, and score its predictions of them."""
    _show(
        tfp_salmonid.validate(folder, out, hold_out=hold_out, seed=seed, overwrite=overwrite, progress=not quiet), out
    )


@app.command()
def priors(config: ConfigFile, out: MaybeOut = None, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Compare what the priors alone imply with the data, without fitting."""
    _show(tfp_salmonid.Study(config).check_priors(out, seed=seed, overwrite=overwrite), out)


@app.command()
def design(
    config: ConfigFile,
    out: MaybeOut = None,
    sites: Effort = None,
    years: Effort = None,
    passes: Effort = None,
    fish: Effort = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="Studies to simulate and fit for each design.")] = 5,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """The precision to expect from so many sites, years, passes or fish, by simulation."""
    asked: dict[str, Any] = {"sites": sites, "years": years, "passes": passes, "fish": fish, "replicates": replicates}
    _show(tfp_salmonid.survey_design(config, out, **asked, seed=seed, overwrite=overwrite, progress=not quiet), out)


def _show(result: "Prediction", out: Path | None) -> None:
    print(result)
    print(f"The full table and a figure are in {out}." if out else "Add --out DIR for the full table and a figure.")
    if not result.passed:
        raise typer.Exit(3)


def _study(config: Path, quiet: bool) -> "Study":
    study = tfp_salmonid.Study(config)
    for note in [] if quiet else study.notes:
        print(f"Note: {note}", file=sys.stderr)
    return study


def _conclude(result: "Run", out: Path) -> None:
    info = result.info
    if info["screening"]:
        print(f"Recommended terms: {info['screening']['recommended']}")
        facts = info["screening"]
        for sentences in (facts.get("reason"), facts.get("placebo", {}).get("verdict"), facts.get("confirmation")):
            if sentences:
                print(f"  {sentences}")
    for warning in info["warnings"]:
        print(f"Warning: {warning}")
    for failure in info["failures"]:
        print(f"DIAGNOSTICS FAILED: {failure}")
    if result.passed and info["method"] == "hmc":
        print(f"Diagnostics passed: R-hat at most {info['max_r_hat']:.3f}, ESS at least {info['min_ess']:.0f}.")
    print(f"Report: {out / 'report.html'}")
    if not result.passed:
        raise typer.Exit(3)


def _list_parts(programme: "Programme", parts: "pd.DataFrame", detail: str) -> None:
    for part in parts.to_dict("records"):
        print(f"{part['part']}: {part['problem'] or part[detail]}")
    for note in programme.notes:
        print(f"Warning: {note}")


def _conclude_parts(programme: "Programme", parts: "pd.DataFrame", out: Path) -> None:
    _list_parts(programme, parts, "status")
    if (parts["status"] == "refused").all():
        print("Every part was refused, so nothing was written.")
        raise typer.Exit(2)
    is_ok = parts["status"] == "ok"
    print(f"{is_ok.sum()} of {len(parts)} parts passed. Index: {out / 'index.html'}")
    if not is_ok.all():
        raise typer.Exit(3)


def main() -> None:
    # A site's name must not crash a terminal that cannot show it.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # TensorFlow would otherwise import Keras 3, which takes a third of its time, beside the Keras that TFP needs.
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    # A batch system's request to stop is treated as Ctrl-C, which marks the run as interrupted.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="salmonid")
    except (InputError, FitError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            message = f"{error.strerror}. Make room on the disk, and repeat the command; a fit goes on with --resume."
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
