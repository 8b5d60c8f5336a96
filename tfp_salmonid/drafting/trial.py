"""Reads the files as a first config would, so that what `check` would find is settled or asked in that config."""

import tomllib
from collections.abc import Callable, Iterator

from tfp_salmonid.config import Config, validate
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class
from tfp_salmonid.data import opening, vocabulary
from tfp_salmonid.data.accounting import Ledger
from tfp_salmonid.data.catches import read_catches
from tfp_salmonid.data.clues import Clue
from tfp_salmonid.data.doubtful_surveys import doubtful, labels
from tfp_salmonid.data.effort import timed_passes
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.drafting.lines import comment, setting
from tfp_salmonid.drafting.sheets import Sheet
from tfp_salmonid.errors import InputError, listing

# Mapping a count can reveal a pass, and that a place.
_ROUNDS = 3


def settle(model: type[Model], used: dict[str, Sheet], text: Callable[[], str]) -> None:
    """Changes the sheets' columns and filters, and leaves on each the `clues` that only the user can judge."""
    for _ in range(_ROUNDS):
        try:
            ledger = _ledger(model, used, validate(Config, tomllib.loads(text())))
        except InputError:
            return
        is_changed = False
        for kind, clues in ledger.clues.items():
            roles = [clue.role for clue in clues if clue.action == "use"]
            sure = [clue for clue in clues if clue.role == "site" or roles.count(clue.role) < 2]
            taken = [clue for clue in sure if _take(clue, kind, used, ledger)]
            used[kind].clues = [clue for clue in clues if clue not in taken and clue.action != "note"]
            is_changed |= bool(taken)
        if not is_changed:
            return


def skipped_surveys(model: type[Model], used: dict[str, Sheet], text: str) -> list[str]:
    """An empty survey that the next one disproves would upset every survival, so it is left out."""
    try:
        tables = _ledger(model, used, validate(Config, tomllib.loads(text))).sources.tables
        found = doubtful(*read_catches(tables["fish"], tables.get("surveys"))).query("is_disproved")
    except InputError:
        return []
    if found.empty:
        return []
    visits = [{"site": site, "date": f"{date:%Y-%m-%d}"} for site, date in found[["site", "date"]].to_numpy()]
    return [
        *comment(f"Check skip_surveys: no fish at {listing(labels(found), 2)}, but many before and after."),
        *comment("The species was probably not recorded. If the stream really was empty, remove this line."),
        setting("skip_surveys", visits),
    ]


def questions(sheet: Sheet) -> Iterator[str]:
    for clue in sheet.clues:
        yield from comment(f"Check '{clue.header}': it {clue.finding}.")
        yield from comment(f"Either {clue.remedy}{', or ignore it' * (clue.role != 'units')}.")
    if sheet.clues:
        yield setting("undecided", [clue.header for clue in sheet.clues])
    if others := [clue.header for clue in sheet.clues if clue.role != "units"]:
        yield setting("ignore", others, active=False)


def _ledger(model: type[Model], used: dict[str, Sheet], config: Config) -> Ledger:
    reader = design_class(model)
    known, sources = reader.columns(model), Sources({}, (), [])
    for kind in {"fish", "surveys"} & set(used):
        source = getattr(config.data, kind).model_copy(update={"undecided": []})
        sources.tables[kind] = opening.to_table(kind, source, used[kind].contents, known[kind], sources.notes)
    return Ledger(config, sources, known, reader.needs_day, reader.has_fish_covariates)


def _take(clue: Clue, kind: str, used: dict[str, Sheet], ledger: Ledger) -> bool:
    sheet, table = used[kind], ledger.sources.tables[kind]
    if clue.role == "site":
        both = [used[name] for name in ("fish", "surveys") if name in used]
        if clue.action != "use" or not all(clue.header in other.headers for other in both):
            return False
        for other in both:
            first = other.joined.get("site") or ([other.columns["site"]] if "site" in other.columns else [])
            other.joined["site"] = list(dict.fromkeys([*first, clue.header]))
    elif clue.action == "use":
        sheet.columns[clue.role] = clue.header
    elif clue.role == "efforts":
        sheet.joined = sheet.joined | {"effort": timed_passes(sheet.headers)}
    elif clue.role == "effort" and clue.action == "warn" and ledger.reads.takes_effort:
        if "effort" not in vocabulary.hints(clue.header):
            return False
        sheet.columns["effort"] = clue.header
    elif clue.role == "method":
        methods = [label for label in table.text(fold(clue.header)).unique() if label]
        marked = [label for label in methods if ledger.reads.has_marks and vocabulary.is_mark_recapture(label)]
        kept = [label for label in methods if vocabulary.is_depletion(label) or label in marked]
        which = "depletion and mark-recapture are" if marked else "depletion is"
        sheet.filters += comment(f"Check '{clue.header}': of {listing(methods)}, only {which} kept.") * bool(kept)
        sheet.filters += [setting(f"where.{clue.header}", kept)] * bool(kept)
        return bool(kept)
    elif clue.role == "stage" and not table.has("length_mm"):
        rows = table.select(table.source.where)
        # Surveys that give only a total would seem to hold none of either stage.
        if not any(vocabulary.TOTAL.fullmatch(fold(label)) for label in rows.text(fold(clue.header)).unique()):
            sheet.groups = [name for name in ("species", "age") if rows.text(name).nunique() > 1] + [fold(clue.header)]
        return False
    else:
        return False
    return True
