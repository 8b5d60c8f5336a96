"""The text of a first config."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from tfp_salmonid.app import registry
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class, part
from tfp_salmonid.data import vocabulary
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.contents import ALL_SITES
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.drafting import layouts, trial
from tfp_salmonid.drafting.advice import Advice
from tfp_salmonid.drafting.kinds import look
from tfp_salmonid.drafting.lines import comment, setting
from tfp_salmonid.drafting.sheets import Sheet
from tfp_salmonid.drafting.tables import section
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.results.folder import claim_file, write_file

File = str | os.PathLike[str]


def init(model: str, files: File | Iterable[File], out: File | None = None, *, overwrite: bool = False) -> str:
    """Look at the files, match their columns, and return a commented config for `model`.

    Args:
        model: the model's name.
        files: your tables, in any order.
        out: a file in which to write the config. Its paths are relative to that file, or else to the working folder.
        overwrite: whether to replace that file.

    Example:
        >>> "[data.fish]" in init("removal", folder / "inputs" / "fish.csv")
        True
    """
    chosen_model = registry.model_named(model)
    tables = design_class(chosen_model).columns(chosen_model)
    advice = getattr(part(chosen_model, "draft"), "Advice", Advice)()
    paths = [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    target = None if out is None else Path(out)
    if target is not None:
        claim_file(target, paths, overwrite, "the data files", "study.toml")
    if "environment" in tables:
        tables = {**tables, "environment": dict.fromkeys([*tables["environment"], "flow_m3s"])}
    sheets = look(paths, tables, advice.optional_columns)
    if not sheets:
        raise InputError("There is no table to look at. Give a file with a header and a row for each fish.")
    used = {sheet.kind: sheet for sheet in sheets if sheet.kind}
    advice.complete(used)
    layouts.complete(used, tables)

    def written() -> str:
        return "\n".join(_config(chosen_model, advice, sheets, used, target.parent if target else Path())) + "\n"

    trial.settle(chosen_model, used, written)
    if advice.skips_failed_surveys:
        trial.skip_failed_surveys(chosen_model, used, written())
    text = written()
    if target is not None:
        write_file(target, text)
    return text


def _config(
    model: type[Model], advice: Advice, sheets: list[Sheet], used: dict[str, Sheet], folder: Path
) -> Iterator[str]:
    reader = design_class(model)
    yield from comment(
        "A first config: read it through, since columns were matched by their names and values. To turn on a setting, "
        "remove the '# ' before it. `salmonid check` shows what is understood."
    )
    yield setting("model", model.name)
    fish = used["fish"]
    for kind, known in reader.columns(model).items():
        if kind in used:
            yield from section(used[kind], known, folder)
            yield from advice.rows_to_keep(fish, reader.is_yearly, "surveys" in used) if kind == "fish" else ()
    for sheet in sheets:
        if not sheet.kind:
            yield from ["", *comment(f"{sheet.label} is not used: {sheet.reason}.")]
    page = f", which docs/{model.name}.md explains" if model.name in registry.MODELS else ""
    yield from ["", *comment(f"The defaults{page}.")]
    chosen = advice.chosen_options(used)
    yield from [*advice.doubtful_options(fish.table(), chosen), "[options]"]
    options = model.Options(**chosen)
    defaults = options.model_dump(mode="json", exclude_none=True)
    offered = defaults | chosen | advice.offered_options(fish.table())
    yield from (setting(name, value, name in chosen) for name, value in offered.items())
    if unset := [name for name, default in options if default is None and name not in offered]:
        yield from comment(f"Unset by default: {listing(unset, 30)}.")
    rates = reader.submodels(model(options), Config(model=model.name, options=chosen))
    yield from ["", *comment("The defaults, in the style of lme4."), "[formulas]"]
    yield from (setting(rate.name, rate.formula, False) for rate in rates)
    yield from _candidates(used, rates[0].name) if rates else ()
    if reader.abundances is not Design.abundances:
        yield from _status(used)


def _status(used: dict[str, Sheet]) -> Iterator[str]:
    """A region is probably a column that names waters."""
    sheets = [used[kind] for kind in ("sites", "reaches", "surveys") if kind in used]
    waters = [
        own
        for sheet in sheets
        for own in sheet.headers
        if own not in sheet.columns.values() and "water" in vocabulary.hints(own)
    ]
    yield from ["", *comment("Regions, benchmarks and impacts for the trends; docs/status.md explains."), "[status]"]
    yield from (setting("by", header, False) for header in waters[:1])


def _candidates(used: dict[str, Sheet], rate: str) -> Iterator[str]:
    """Examples made of the user's own covariates."""
    terms, windows = [], {}
    for sheet in (used[kind] for kind in ("covariates", "sites") if kind in used):
        table = sheet.table()
        others = [fold(header) for header in sheet.headers if header not in sheet.columns.values()]
        others = [name for name in others if sheet.kind == "covariates" or table.lenient_numbers(name).notna().any()]
        terms += [name if name.isidentifier() else f"`{name}`" for name in others]
    if daily := used.get("environment"):
        table = daily.table()
        series = ["temperature_c"] if any(name.startswith("temperature") for name in daily.columns) else []
        series += [ours for ours in daily.columns if ours == "flow_m3s"]
        taken = [header for ours in (*daily.columns, "date") for header in daily.headers_of(ours)]
        others = [
            fold(header)
            for header in daily.headers
            if header not in taken and not vocabulary.hints(header) & {"count", "place", "year"}
        ]
        series += [name for name in others if table.lenient_numbers(name).nunique() > 12]
        for name in series[:4]:
            window = windows[f"summer_{grid.plain(name)}"] = {"series": name, "start": "06-01", "end": "08-31"}
            if name != "temperature_c" and table.has("site"):
                logged = table.text("site")[table.lenient_numbers(name).notna()].unique()
                window.update({"site": logged[0]} if len(logged) == 1 and logged[0] != ALL_SITES else {})
        yield from ["", *comment("Yearly covariates from the daily records."), "[covariates]"]
        yield from (setting(name, window, False) for name, window in windows.items())
    yield from ["", *comment("Candidate terms for any rate under [formulas]; `salmonid run` ranks them."), "[screen]"]
    if terms or windows:
        yield setting(rate, [*terms, *windows][:8], False)
