"""Reads the files as a first config would, so that what `check` would find is settled or asked in that config."""

import tomllib
from collections.abc import Callable, Iterator

from tfp_salmonid.config import Config, validate
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class
from tfp_salmonid.data import opening, vocabulary
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.surveys.catches import read_catches
from tfp_salmonid.data.surveys.doubtful_surveys import doubtful, labels
from tfp_salmonid.drafting.clues.clue import Clue
from tfp_salmonid.drafting.lines import comment, setting
from tfp_salmonid.drafting.review import Review
from tfp_salmonid.drafting.sheets import Sheet
from tfp_salmonid.errors import InputError, listing

# Mapping a count can reveal a pass, and that a place.
_ROUNDS = 6


def settle(model: type[Model], used: dict[str, Sheet], text: Callable[[], str]) -> None:
    """Adds to the sheets' settings, and leaves on each the `clues` that only the user can judge."""
    for _ in range(_ROUNDS):
        try:
            review = _review(model, used, text())
        except InputError:
            return
        is_changed = False
        for kind, clues in review.clues.items():
            lines = [key for clue in clues if clue.action in ("sure", "likely") for key in clue.settings]
            # Two columns that could each be the count are a question. Two places are parts of one name.
            alone = [
                clue for clue in clues if all(lines.count(key) == 1 or key == "columns.site" for key in clue.settings)
            ]
            taken = [clue for clue in alone if clue.action in ("sure", "likely") and _take(clue, kind, used)]
            used[kind].clues = [clue for clue in clues if clue not in taken and clue.action != "note"]
            is_changed |= bool(taken)
            for clue in clues:
                _group_by_stage(clue, used[kind], review)
        if not is_changed:
            return


def skip_failed_surveys(model: type[Model], used: dict[str, Sheet], text: str) -> None:
    """An empty survey that the next one disproves would upset every survival, so it is left out."""
    try:
        tables = _review(model, used, text).sources.tables
        found = doubtful(*read_catches(tables["fish"], tables.get("surveys"))).query("is_disproved")
    except InputError:
        return
    if len(found):
        visits = [{"site": site, "date": f"{date:%Y-%m-%d}"} for site, date in found[["site", "date"]].to_numpy()]
        used["fish"].settings["skip_surveys"] = (
            visits,
            f"Check skip_surveys: no fish at {listing(labels(found), 2)}, but many before and after. The species was "
            "probably not recorded. If the stream really was empty, remove this line.",
        )


def questions(sheet: Sheet) -> Iterator[str]:
    for clue in sheet.clues:
        yield from comment(f"Check '{clue.header}': it {clue.finding}.")
        yield from comment(f"To settle it, {clue.remedy}. {clue.alternative}")
    if asked := [clue.header for clue in sheet.clues if clue.action != "warn" and clue.header in sheet.headers]:
        yield setting("undecided", asked)
    if others := [clue.header for clue in sheet.clues if clue.otherwise is None]:
        yield setting("ignore", others, active=False)


def _review(model: type[Model], used: dict[str, Sheet], text: str) -> Review:
    """A daily table that cannot be read yet does not keep the others from it."""
    config = validate(Config, tomllib.loads(text))
    known, sources = design_class(model).columns(model), Sources({}, ("flow_m3s",), [])
    for kind, sheet in used.items():
        source = getattr(config.data, kind).model_copy(update={"undecided": []})
        try:
            sources.tables[kind] = opening.to_table(kind, source, sheet.contents, known[kind], sources.notes)
        except InputError:
            if kind in ("fish", "surveys"):
                raise
    return Review(config, sources, model)


def _take(clue: Clue, kind: str, used: dict[str, Sheet]) -> bool:
    """The fish and the surveys must agree on what a site is; and where they are one file, on its rows."""
    sheet, both = used[kind], [used[name] for name in ("fish", "surveys") if name in used]
    is_one_file = sheet in both and all(other.contents is sheet.contents for other in both)
    is_shared = sheet in both and (
        clue.role == "site" or (is_one_file and clue.role in ("date", "fill_down", "pass_columns"))
    )
    if is_shared and not all(clue.header in other.headers for other in both):
        return False
    for other in both if is_shared else [sheet]:
        for key, value in clue.settings.items():
            if key == "columns.site":
                value = list(dict.fromkeys([*other.headers_of("site"), clue.header]))
                value = value if len(value) > 1 else clue.header
            if key.startswith("columns.") and isinstance(value, str):
                other.columns[key.removeprefix("columns.")] = value
            else:
                is_filter = key.startswith("where.")
                other.settings[key] = value, f"{'Check ' if is_filter else ''}'{clue.header}' {clue.finding}"
    return True


def _group_by_stage(clue: Clue, sheet: Sheet, review: Review) -> None:
    table = review.sources.tables["fish"]
    if clue.role == "stage" and not table.has("length_mm"):
        rows = table.selected()
        # Surveys that give only a total would seem to hold none of either stage.
        if not any(vocabulary.TOTAL.fullmatch(fold(label)) for label in rows.text(fold(clue.header)).unique()):
            sheet.groups = [name for name in ("species", "age") if rows.text(name).nunique() > 1] + [fold(clue.header)]
