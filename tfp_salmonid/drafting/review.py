"""Every column of a user's tables is used, or judged harmless, or named in a warning or a question.

Nothing here gives a column a meaning: that takes one of our names, or a line in the config.
"""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class
from tfp_salmonid.data import cells, keys, units, vocabulary
from tfp_salmonid.data.checks import batches, loggers, repeats
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import Files, at
from tfp_salmonid.data.marks.columns import MARK_COLUMNS, mark_columns
from tfp_salmonid.data.records import PLACE_TABLES
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.surveys.effort import effort_columns
from tfp_salmonid.data.surveys.timed import is_timed
from tfp_salmonid.data.surveys.visits import is_same_file, of_other_surveys, shared_filters
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting.clues import catches, columns, fish, series
from tfp_salmonid.drafting.clues.clue import Clue, Reads
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.errors import Caution, InputError, listing, suggest

_SURVEYED, _DAILY = ("fish", "surveys"), ("environment", "air")
_FEET = {"foot_latitude": "latitude", "foot_longitude": "longitude"}


class Review:
    """`sources` are the tables without the rows that would count twice and the days that are `doubted`."""

    def __init__(self, config: Config, sources: Sources, model: type[Model]) -> None:
        self._reader = design_class(model)
        self._known, self._tables = self._reader.columns(model), dict(sources.tables)
        groups = config.options.get("groups")
        self._groups = [fold(name) for name in groups] if isinstance(groups, list | tuple) else []
        windows = [fold(window.series) for window in config.covariates.values()]
        of_fish = ["fish"] if self._reader.has_fish_covariates else []
        self._wanted = dict.fromkeys(("surveys", "sites", "reaches", "covariates", *of_fish), sources.variables)
        self._region = [fold(config.status.by)] if config.status.by else []
        self._wanted["environment"] = [*sources.variables, *windows]
        self.clues: dict[str, list[Clue]] = {kind: [] for kind in self._tables}
        self.problems: list[str] = []
        self.doubted: pd.DataFrame | None = None
        # Marks and effort are read only where their values fit, so their names do not show that they are used.
        self._found: dict[str, dict[str, str]] = {kind: {} for kind in self._tables}
        self._reads = Reads()
        for table in self._tables.values():
            _refuse_unknown(table)
        self._of_fish()
        for kind in self._tables:
            self._of_any(kind)
        self.sources = replace(sources, tables=self._tables)

    def refuse_problems(self) -> None:
        if self.problems:
            raise InputError("\n".join(dict.fromkeys(self.problems)))

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """A later error may follow from what was set aside here."""
        try:
            yield
        except InputError as error:
            error.args = ("\n".join([str(error), *(note for note in self.sources.notes if isinstance(note, Caution))]),)
            raise

    def lines(self, added: Collection[str] = ()) -> Iterator[str]:
        """What each column was used as, for `check`. `added` are covariates that the default formulas gained."""
        for kind, table in self._tables.items():
            if kind == "surveys" and self._is_one_file:
                continue
            roles, found = self._roles(kind), {clue.header: clue for clue in self.clues[kind]}
            of_places = [name for name in (*added, *_FEET) if kind in PLACE_TABLES and table.has(name)]
            roles = {table.headers[name]: _FEET.get(name, "a covariate") for name in of_places} | roles
            used = [
                header if fold(header) == role else f"{header} ({role})"
                for header in table.original
                if (role := roles.get(header))
            ]
            yield f"  {table.name}, as {kind}" + (" and surveys" if kind == "fish" and self._is_one_file else "")
            yield f"    used: {listing(used, 40)}"
            idle = [header for header in table.original if header and header not in roles]
            ignored = [header for header in idle if fold(header) in map(fold, table.source.ignore)]
            if plain := [header for header in idle if header not in ignored and header not in found]:
                yield f"    not used: {listing(plain, 40)}"
            yield from (f"    not used: {header}, which {found[header].finding}" for header in idle if header in found)
            if ignored:
                yield f"    ignored, as the config says: {listing(ignored, 40)}"

    def _roles(self, kind: str) -> dict[str, str]:
        """Where one file serves as both fish and surveys, a column is used if either uses it."""
        twins = [kind, *(set(_SURVEYED) - {kind})] if kind in _SURVEYED and self._is_one_file else [kind]
        roles: dict[str, str] = {}
        for name in reversed(twins):
            table = self._tables[name]
            meanings = [
                ([fold(key) for join in table.source.join for key in join.pairs()], "a key"),
                (map(fold, table.source.where), "a filter"),
                (self._wanted.get(name, ()), "a covariate"),
                (self._region, "a region"),
                (self._groups if name == "fish" else (), "a group"),
            ]
            roles |= {table.headers[key]: role for names, role in meanings for key in names if table.has(key)}
            ours = [
                *self._known[name],
                *table.source.columns,
                *(["pass"] if name == "surveys" and not table.has("passes") else []),
            ]
            named = [key for key in ours if table.has(key) and key not in (*MARK_COLUMNS, "effort")]
            roles |= {table.headers[key]: key for key in named} | self._found[name] | table.roles
        return roles

    @property
    def _is_one_file(self) -> bool:
        return "surveys" in self._tables and is_same_file(self._tables["fish"], self._tables["surveys"])

    def _unjudged(self, kind: str) -> list[str]:
        """In an order that does not depend on the file's."""
        table = self._tables[kind]
        # A key may still be all that tells the passes apart.
        roles = {header for header, role in self._roles(kind).items() if role != "a key" or table.has("pass")}
        ignored = {fold(name) for name in table.source.ignore} | {fold(clue.header) for clue in self.clues[kind]}
        single = table.cells.columns[~table.cells.columns.duplicated(keep=False)]
        return sorted(
            name
            for name in table.original
            if name and name in single and name not in roles and fold(name) not in ignored
        )

    def _of_fish(self) -> None:
        known, table = self._known["fish"], self._tables["fish"]
        pools = "pass" in known and "history" not in known
        if pools or "history" in known:
            self._act("fish", columns.left_blank(table))
            for kind in filter(self._tables.__contains__, _SURVEYED[: 2 - self._is_one_file]):
                wanted = [ours for ours in self._known[kind] if kind == "fish" or ours == "passes"]
                self._act(kind, columns.unmapped(self._tables[kind].selected(), self._unjudged(kind), wanted, pools))
        if pools and not self.problems:
            self._of_surveys()
        table = self._tables["fish"].selected()
        if table.has("history") and not table.has("frequency"):
            self._act("fish", catches.about_histories(table, self._unjudged("fish")))
        if "dead" in known and table.has("tag"):
            self._act("fish", fish.about_deaths(table, self._unjudged("fish")))
        if table.has("length_mm") and "phase" not in known:
            self._act("fish", fish.about_lengths(table, self._unjudged("fish")))

    def _of_surveys(self) -> None:
        tables = self._tables
        both = [tables[kind] for kind in _SURVEYED if kind in tables]
        has_site, has_date = (any(table.has(key) for table in both) for key in ("site", "date"))
        for table in both:
            tables[table.kind] = keys.completed(table, self._reader.needs_day, has_site, has_date)
        if not all(tables[table.kind].has(key) for table in both for key in ("site", "date")):
            return
        if "surveys" in tables:
            tables["fish"], tables["surveys"] = shared_filters(tables["fish"], tables["surveys"])
        self._find_marks_and_effort()
        has_surveys = "surveys" in tables and not self._is_one_file
        if has_surveys:
            self._act(
                "surveys", catches.about_surveys(tables["surveys"].selected(), self._unjudged("surveys"), self._reads)
            )
        self._count_batches_once()
        labels = [
            header for header in tables["fish"].original if self._roles("fish").get(header) in ("a filter", "a group")
        ]
        self._drop(repeats.totals(tables["fish"].selected(), labels, self._unjudged("fish")))
        kept, has_area = tables["fish"].selected(), self._is_one_file and tables["surveys"].has("area_m2")
        if has_area:
            area = tables["surveys"].text("area_m2").reindex(kept.cells.index.astype(int), fill_value="")
            kept = kept.with_column("area_m2", area.set_axis(kept.cells.index))
        if has_surveys:
            kept = kept.keep(~of_other_surveys(kept, tables["surveys"]))
        kinds = [*self._groups, *map(fold, self._found["fish"])]
        self._act(
            "fish", catches.about_catches(kept, self._unjudged("fish"), kinds, has_area, has_surveys, self._reads)
        )
        self._drop(repeats.exact_repeats(tables["fish"].selected()))
        self._act("fish", fish.about_files(tables["fish"].selected()))
        _doubt_species(tables["fish"])
        _doubt_groups(tables["fish"].selected(), self._groups)

    def _count_batches_once(self) -> None:
        table = self._tables["fish"]
        self._act("fish", fish.about_totals(table.selected()))
        if "unmeasured" in table.source.columns:
            self._tables["fish"] = batches.with_unmeasured(table)
        if self.problems or "unmeasured" in table.source.columns:
            return
        if not (per := table.source.count_per) and (
            per := batches.repeated_count(table.selected(), self._unjudged("fish"))
        ):
            finding = f"stands on every measured fish of each {per}, so it was counted once for each"
            clue = Clue(table.headers["count"], "count_per", finding, "likely", {"count_per": per})
            self._act("fish", [clue._replace(otherwise='To count every row, add count_per = "row".')])
        if per and per != "row":
            self._tables["fish"] = batches.counted_once(table, per)

    def _of_any(self, kind: str) -> None:
        sites = self._sites() if kind in _DAILY else []
        table = self._tables[kind] = _named_by_files(self._tables[kind], sites)
        measured = [name for name in self._known[kind] if units.target_of(name)]
        used = [
            name
            for name in dict.fromkeys([*measured, *self._wanted.get(kind, ())])
            if table.has(name) and name not in keys.OF_A_SURVEY
        ]
        kept = table.selected()
        if not (kind == "surveys" and self._is_one_file) or used:
            self._act(kind, columns.stated_units(kept, self._unjudged(kind), used))
            self._act(kind, columns.no_values(kept, used))
        if "phase" not in self._known["fish"] or kind in _DAILY:
            self._act(kind, columns.rivals(kept, self._unjudged(kind)))
        if kind in _DAILY:
            self._act(kind, series.about_series(kept, self._unjudged(kind), used, sites))
        if kind == "environment" and not self.problems:
            self._tables[kind], self.doubted = loggers.in_water(table)

    def _sites(self) -> list[str]:
        tables = [self._tables[kind] for kind in _SURVEYED if kind in self._tables]
        return list({fold(site): site for table in tables for site in table.text("site").unique() if site}.values())

    def _find_marks_and_effort(self) -> None:
        may_mark, may_time = (name in self._known["fish"] for name in ("recaptured", "effort"))
        if not (may_mark or may_time):
            return
        kept = {kind: self._tables[kind].selected() for kind in _SURVEYED if kind in self._tables}
        marks = mark_columns(kept["fish"], None if self._is_one_file else kept.get("surveys")) if may_mark else None
        for kind, table in kept.items():
            self._found[kind] = marks.roles(kind) if marks else {}
            self._found[kind] |= dict.fromkeys(effort_columns(table) if may_time else (), "effort")
            if kind == "surveys" and "effort" in self._found[kind].values() and table.has("pass"):
                self._found[kind][table.headers["pass"]] = "pass"
        if self._reader.takes_timed and "surveys" in kept and is_timed(kept["surveys"]) is not None:
            self._found["surveys"] |= {kept["surveys"].headers[name]: name for name in ("method", "minutes")}
        has_effort = any("effort" in roles.values() for roles in self._found.values())
        self._reads = Reads(may_mark, any(marks or ()), may_time and not has_effort)

    def _drop(self, rows: pd.Series) -> None:
        if rows.any():
            table = self._tables["fish"]
            self._tables["fish"] = table.keep(~rows.reindex(table.cells.index, fill_value=False))

    def _act(self, kind: str, found: Iterable[Clue]) -> None:
        table = self._tables[kind]
        for clue in list(found):
            said = (
                f"{table.name if clue.rows is None else at(table.name, clue.rows)}, column '{clue.header}': it "
                f"{clue.finding}."
            )
            is_open = fold(clue.header) in map(fold, table.source.undecided)
            if clue.action == "note" or (clue.action == "rival" and not is_open):
                table.notes.extend([] if clue.role == "effort" else [said])
            else:
                tell = self.problems.append if clue.action in ("sure", "ask") or is_open else table.caution
                tell(f"{said} Under data.{kind}, {clue.remedy}. {clue.alternative}".strip())
            self.clues[kind].append(clue)


def _refuse_unknown(table: Table) -> None:
    for key in ("ignore", "undecided"):
        for name in getattr(table.source, key):
            if fold(name) not in map(fold, table.original):
                raise InputError(
                    f"{table.name}: `{key}` names '{name}', which is not a column. {suggest(name, table.original)}"
                )


def _named_by_files(table: Table, sites: Collection[str]) -> Table:
    """Records in files that each bear the very name of a site are those sites'."""
    name = table.name
    if table.kind != "environment" or table.has("site") or not isinstance(name, Files):
        return table
    labels = np.array(list(map(series.label_of, name.names)), object)
    if not set(map(fold, labels)) <= set(map(fold, sites)):
        return table
    table.notes.append(f"{name}: each is the record of the site whose name it bears.")
    return table.with_derived(
        "site", pd.Series(labels[(table.cells.index // name.step).astype(int)], table.cells.index), ()
    )


def _doubt_groups(table: Table, groups: list[str]) -> None:
    for name in filter(table.has, groups):
        is_total = cells.each(table.text(name), lambda label: bool(vocabulary.TOTAL.fullmatch(fold(label))), bool)
        if is_total.any() and not is_total.all():
            table.caution(
                f"{at(table.name, is_total)}: column '{table.headers[name]}' gives only a total, so these "
                "surveys seem to hold none of the other groups. Leave them out with `where`, or do not group by it."
            )


def _doubt_species(table: Table) -> None:
    kept, header = table.selected(), table.headers.get("species")
    species = [name for name in kept.text("species").unique() if name]
    odd = [name for name in species if vocabulary.is_look_alike(name)]
    if odd and table.has("length_mm") and any(map(vocabulary.is_salmonid, species)):
        table.caution(
            f"{table.name}, column '{header}': {listing(odd)} is no salmonid, despite its name, "
            "but is counted with them. Leave it out with `where`."
        )
    has_fish = (table.lenient_numbers("count") > 0) | (table.lenient_numbers("length_mm") > 0)
    is_lost = has_fish & (table.text("species") == "") & ~table.cells.index.isin(kept.cells.index)
    if header and is_lost.any():
        table.caution(
            f"{at(table.name, is_lost)}, column '{header}': these fish have no species, so `where` leaves them out. "
            f"Fill it in; or if each name holds until the next, add {setting('fill_down', [header])}."
        )
