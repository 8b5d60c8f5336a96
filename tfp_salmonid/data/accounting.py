"""Every column of a user's tables is used, or judged harmless, or named in a warning or an error."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.data import cells, clues, keys, repeats, vocabulary
from tfp_salmonid.data.clues import Clue
from tfp_salmonid.data.effort import effort_columns
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.mark_columns import MARK_COLUMNS, mark_columns
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.visits import is_same_file, of_other_surveys, shared_filters
from tfp_salmonid.errors import InputError, listing, suggest

_SMALL_MM, _TOO_SMALL_MM = 60, 20


class Ledger:
    """`sources` are the tables with what was found put right. `known` are the columns that the model reads in each."""

    def __init__(
        self,
        config: Config,
        sources: Sources,
        known: Mapping[str, Collection[str]],
        needs_day: bool,
        has_fish_covariates: bool,
    ) -> None:
        self._known, self._tables = known, dict(sources.tables)
        groups = config.options.get("groups")
        self._groups = [fold(name) for name in groups] if isinstance(groups, list | tuple) else []
        series = [fold(window.series) for window in config.covariates.values()]
        self._wanted = {"environment": [*sources.variables, *series], "covariates": sources.variables}
        self._wanted |= {"fish": sources.variables} if has_fish_covariates else {}
        self.clues: dict[str, list[Clue]] = {kind: [] for kind in self._tables}
        self.problems: list[str] = []
        # Marks and effort are read only where their values fit, so their names do not show that they are used.
        self._found: dict[str, dict[str, str]] = {kind: {} for kind in self._tables}
        self.reads = clues.Reads()
        for table in self._tables.values():
            _refuse_unknown(table)
        if "history" in known["fish"]:
            fish = self._tables["fish"].selected()
            self._act("fish", list(clues.about_captures(fish, self._unjudged("fish"))))
        elif "pass" in known["fish"]:
            self._of_surveys(needs_day)
        if self._tables["fish"].has("length_mm") and "phase" not in known["fish"]:
            self._act("fish", list(_units(self._tables["fish"].selected())))
        self.sources = replace(sources, tables=self._tables)

    @property
    def is_unreadable(self) -> bool:
        """Lengths in an unknown unit would only give further errors that follow from it."""
        return any(clue.role == "units" and clue.action == "refuse" for clue in self.clues["fish"])

    def refuse_problems(self) -> None:
        if self.problems:
            raise InputError("\n".join(self.problems))

    def lines(self) -> Iterator[str]:
        """What each column was used as, for `check`."""
        for kind, table in self._tables.items():
            if kind == "surveys" and self._is_one_file:
                continue
            roles, found = self._roles(kind), {clue.header: clue for clue in self.clues[kind]}
            used = [
                header if fold(header) == role else f"{header} ({role})"
                for header in table.original
                if (role := roles.get(header))
            ]
            yield f"  {table.name}, as {kind}" + " and surveys" * (kind == "fish" and self._is_one_file)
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
        twins = [kind, *({"fish", "surveys"} - {kind})] if kind in ("fish", "surveys") and self._is_one_file else [kind]
        roles: dict[str, str] = {}
        for name in reversed(twins):
            table = self._tables[name]
            meanings = [
                (map(fold, table.source.where), "a filter"),
                (self._wanted.get(name, ()), "a covariate"),
                (self._groups if name == "fish" else (), "a group"),
            ]
            roles |= {table.headers[key]: role for names, role in meanings for key in names if table.has(key)}
            named = [key for key in self._known[name] if table.has(key) and key not in (*MARK_COLUMNS, "effort")]
            roles |= {table.headers[key]: key for key in named} | self._found[name] | table.roles
        return roles

    @property
    def _is_one_file(self) -> bool:
        return "surveys" in self._tables and is_same_file(self._tables["fish"], self._tables["surveys"])

    def _unjudged(self, kind: str) -> list[str]:
        table, roles = self._tables[kind], self._roles(kind)
        ignored = {fold(name) for name in table.source.ignore}
        single = table.cells.columns[~table.cells.columns.duplicated(keep=False)]
        return [
            name
            for name in table.original
            if name and name in single and name not in roles and fold(name) not in ignored
        ]

    def _of_surveys(self, needs_day: bool) -> None:
        tables = self._tables
        both = [tables[kind] for kind in ("fish", "surveys") if kind in tables]
        has_site, has_date = (any(table.has(key) for table in both) for key in ("site", "date"))
        for table in both:
            tables[table.kind] = keys.completed(table, needs_day, has_site, has_date)
        if not all(tables[table.kind].has(key) for table in both for key in ("site", "date")):
            return
        if "surveys" in tables:
            tables["fish"], tables["surveys"] = shared_filters(tables["fish"], tables["surveys"])
        self._find_marks_and_effort()
        if "surveys" in tables and not self._is_one_file:
            listed = tables["surveys"].selected()
            self._act("surveys", list(clues.about_surveys(listed, self._unjudged("surveys"), self.reads)))
        labels = [
            header for header in tables["fish"].original if self._roles("fish").get(header) in ("a filter", "a group")
        ]
        self._drop(repeats.totals(tables["fish"].selected(), labels, self._unjudged("fish")))
        fish, has_area = tables["fish"].selected(), self._is_one_file and tables["surveys"].has("area_m2")
        if has_area:
            fish = replace(fish, headers=fish.headers | {"area_m2": tables["surveys"].headers["area_m2"]})
        has_surveys = "surveys" in tables and not self._is_one_file
        if has_surveys:
            fish = fish.keep(~of_other_surveys(fish, tables["surveys"]))
        kinds = [*self._groups, *map(fold, self._found["fish"])]
        found = clues.about_catches(fish, self._unjudged("fish"), kinds, has_area, has_surveys, self.reads)
        self._act("fish", list(found))
        self._drop(repeats.exact_repeats(tables["fish"].selected()))
        _doubt_species(tables["fish"].selected())
        _doubt_groups(tables["fish"].selected(), self._groups)

    def _find_marks_and_effort(self) -> None:
        may_mark, may_time = (name in self._known["fish"] for name in ("recaptured", "effort"))
        if not (may_mark or may_time):
            return
        kept = {kind: self._tables[kind].selected() for kind in ("fish", "surveys") if kind in self._tables}
        marks = mark_columns(kept["fish"], None if self._is_one_file else kept.get("surveys")) if may_mark else None
        for kind, table in kept.items():
            self._found[kind] = marks.roles(kind) if marks else {}
            self._found[kind] |= dict.fromkeys(effort_columns(table) if may_time else (), "effort")
            if kind == "surveys" and "effort" in self._found[kind].values() and table.has("pass"):
                self._found[kind][table.headers["pass"]] = "pass"
        has_effort = any("effort" in roles.values() for roles in self._found.values())
        self.reads = clues.Reads(may_mark, any(marks or ()), may_time and not has_effort)

    def _drop(self, rows: pd.Series) -> None:
        if rows.any():
            fish = self._tables["fish"]
            self._tables["fish"] = fish.keep(~rows.reindex(fish.cells.index, fill_value=False))

    def _act(self, kind: str, found: list[Clue]) -> None:
        table, roles = self._tables[kind], [clue.role for clue in found if clue.action == "use"]
        for clue in found:
            place = f"{table.name}, column '{clue.header}'"
            otherwise = f'If it does not matter, add ignore = ["{clue.header}"].' * (clue.role != "units")
            is_rival = clue.action == "use" and clue.role != "site" and roles.count(clue.role) > 1
            is_open = fold(clue.header) in map(fold, table.source.undecided) and clue.action != "note"
            if clue.action == "refuse" or is_rival or is_open:
                self.problems.append(
                    f"{place}: it {clue.finding}. Under data.{kind}, {clue.remedy}. {otherwise}".strip()
                )
            elif clue.action == "use" and self._use(kind, clue):
                confirm = f"To confirm that, {clue.remedy} under data.{kind}."
                table.caution(f"{place}: it {clue.finding}, and was used so. {confirm} {otherwise}")
            elif clue.action == "note":
                table.notes.extend([f"{place}: it {clue.finding}."] * (clue.role != "effort"))
            else:
                table.caution(f"{place}: it {clue.finding}. Under data.{kind}, {clue.remedy}. {otherwise}".strip())
        self.clues[kind] += found

    def _use(self, kind: str, clue: Clue) -> bool:
        if clue.role != "site":
            table = self._tables[kind]
            self._tables[kind] = replace(table, headers=table.headers | {clue.role: clue.header})
            return True
        both = [self._tables[name] for name in ("fish", "surveys") if name in self._tables]
        if not all(table.has(fold(clue.header)) for table in both):
            return False
        for table in both:
            self._tables[table.kind] = keys.joined(
                table, "site", [table.headers["site"], table.headers[fold(clue.header)]]
            )
        return True


def _refuse_unknown(table: Table) -> None:
    for key in ("ignore", "undecided"):
        for name in getattr(table.source, key):
            if fold(name) not in map(fold, table.original):
                raise InputError(
                    f"{table.name}: `{key}` names '{name}', which is not a column. {suggest(name, table.original)}"
                )


def _units(table: Table) -> Iterator[Clue]:
    """A whole column of lengths that would suit fish in centimetres or inches, where nothing says which it is."""
    header, length = table.headers["length_mm"], table.lenient_numbers("length_mm")
    length = length[(length > 0) & (table.lenient_numbers("count") != 0)]
    if "length_mm" in table.conversions or length.empty or not length.quantile(0.9) < _SMALL_MM:
        return
    # A fish of 100 mm weighs about 11 g.
    heaviness = (table.lenient_numbers("weight_g") / (11 * (length / 100) ** 3)).median()
    if heaviness < 30:
        return
    is_sure = heaviness >= 30 or (length < _TOO_SMALL_MM).mean() > 0.03
    finding = f"has lengths from {length.min():g} to {length.max():g}, which look like centimetres or inches"
    remedy = 'set units.length_mm = "cm" or "in"; or "mm" if these are all fry'
    yield Clue(
        header, "units", finding, remedy, "refuse" if is_sure and "mm" not in vocabulary.words(header) else "warn"
    )


def _doubt_groups(table: Table, groups: list[str]) -> None:
    for name in filter(table.has, groups):
        is_total = cells.each(table.text(name), lambda label: bool(vocabulary.TOTAL.fullmatch(fold(label))), bool)
        if is_total.any() and not is_total.all():
            table.caution(
                f"{table.name}, {table.rows(is_total)}: column '{table.headers[name]}' gives only a total, so these "
                "surveys seem to hold none of the other groups. Leave them out with `where`, or do not group by it."
            )


def _doubt_species(table: Table) -> None:
    species = [name for name in table.text("species").unique() if name]
    odd = [name for name in species if vocabulary.is_look_alike(name)]
    if odd and table.has("length_mm") and any(map(vocabulary.is_salmonid, species)):
        table.caution(
            f"{table.name}, column '{table.headers['species']}': {listing(odd)} is no salmonid, despite its name, "
            "but is counted with them. Leave it out with `where`."
        )
