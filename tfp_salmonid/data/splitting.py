"""A programme's parts, as the filters that select each from the tables."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from tfp_salmonid.config import Visit
from tfp_salmonid.data import cells, keys, vocabulary
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.species import says_no_fish
from tfp_salmonid.data.surveys import visits
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing, suggest

MAX_PARTS = 2000
_STRAY_SHARE = 0.2
_NO_FISH = "No fish were recorded in this part, so it cannot be fitted. Join it to another."


@dataclass
class Share:
    """What one part takes of the tables."""

    # For each table, the labels to keep by column. None of them is one that the config's own `where` leaves out.
    filters: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    skipped: list[Visit] = field(default_factory=list)
    # Whether there is no surveys table, and only other parts' rows show some of its surveys or passes.
    needs_all_rows: bool = False
    # Why it cannot be fitted, if it cannot.
    problem: str = ""
    # Its sites, folded.
    sites: set[str] = field(default_factory=set)


def split(tables: Mapping[str, Table], by: str, notes: list[str]) -> dict[str, Share]:
    """By the values of a column of the fish, the surveys, the sites or the covariates."""
    whole = {
        kind: replace(tables[kind], notes=[]) for kind in ("fish", "surveys", "sites", "covariates") if kind in tables
    }
    column = fold(by)
    if not (holders := [kind for kind, table in whole.items() if table.has(column)]):
        choices = [header for table in whole.values() for header in table.headers]
        files = listing(dict.fromkeys(table.name for table in whole.values()))
        raise InputError(f"{files}: there is no column '{by}' to split by. {suggest(by, choices)}")
    kept = _kept(whole)
    is_kind = holders[0] == "fish" and _describes_fish(kept, column)
    parts = _by_kind(kept, column, notes) if is_kind else _by_survey(whole, kept, holders, column, notes)
    if "reaches" in tables and not is_kind and column != "year":
        if not tables["reaches"].has(column):
            raise InputError(
                f"{tables['reaches'].name}: there is no column '{by}', so each part would be summed over the whole "
                "river. Add it, or fit all parts together with status.by."
            )
        for name, share in parts.items():
            share.filters["reaches"] = {column: [name]}
    sites = {kind: table.folded("site") for kind, table in kept.items() if kind in ("fish", "surveys")}
    for share in parts.values():
        listed = "surveys" if "surveys" in kept and (is_kind or "surveys" in share.filters) else "fish"
        share.sites = set(
            sites[listed][_rows(kept[listed], {} if share.needs_all_rows else share.filters.get(listed, {}))]
        )
        if not share.problem and not _rows(kept["fish"], share.filters.get("fish", {})).any():
            share.problem = _NO_FISH
    _share_skipped(parts, kept, "site" if is_kind else column)
    return parts


def _kept(whole: Mapping[str, Table]) -> dict[str, Table]:
    """The rows that a fit of the whole programme would get."""
    tables = dict(whole)
    if "surveys" in tables:
        tables["fish"], tables["surveys"] = visits.shared_filters(tables["fish"], tables["surveys"])
    kept = {kind: table.selected() for kind, table in tables.items()}
    if _are_apart(tables) and all(tables[kind].has(key) for kind in ("fish", "surveys") for key in ("site", "date")):
        kept["fish"] = kept["fish"].keep(~visits.of_other_surveys(kept["fish"], tables["surveys"]))
    return kept


def _are_apart(tables: Mapping[str, Table]) -> bool:
    return "surveys" in tables and not visits.is_same_file(tables["fish"], tables["surveys"])


def _is_named_kind(fish: Table, column: str) -> bool:
    header = fish.headers[column]
    return header in (fish.headers.get("species"), fish.headers.get("age")) or "stage" in vocabulary.hints(header)


def _describes_surveys(fish: Table, column: str) -> bool:
    return bool(vocabulary.hints(fish.headers[column]) & {"water", "place", "method"})


def _describes_fish(kept: Mapping[str, Table], column: str) -> bool:
    """As a species does. One survey of several with two labels is more likely a slip than a second kind of fish."""
    fish = kept["fish"]
    if _is_named_kind(fish, column):
        return True
    if _describes_surveys(fish, column) or (_are_apart(kept) and kept["surveys"].has(column)):
        return False
    fish = fish.keep(~_is_empty_survey(fish, column))
    is_mixed = fish.folded(column).groupby(_visits(fish)).nunique() > 1
    return bool(is_mixed.sum() > 1 or is_mixed.mean() >= 0.5)


def _is_empty_survey(fish: Table, column: str) -> pd.Series:
    return says_no_fish(fish.text(column)) | (fish.text(column) == "") & (fish.lenient_numbers("count") == 0)


def _by_kind(kept: Mapping[str, Table], column: str, notes: list[str]) -> dict[str, Share]:
    """A survey that caught none of one kind was still made, and belongs to that kind's part."""
    fish, is_empty = kept["fish"], _is_empty_survey(kept["fish"], column)
    labels, empty = fish.keep(~is_empty).names(column), list(fish.text(column)[is_empty].unique())
    parts = _shares(fish, column, list(labels.unique()))
    fished = pd.Series(fish.groups_by([*_visit_headers(fish), fish.headers.get("pass", "")]), fish.cells.index)
    seen = fished[~is_empty].groupby(labels).agg(set).map(lambda own: len(own | set(fished[is_empty])))
    needs_all_rows = "surveys" not in kept and bool((seen < fished.nunique()).any())
    for name, share in parts.items():
        share.filters, share.needs_all_rows = {"fish": {column: [name, *empty]}}, needs_all_rows
    ranges = {} if _is_named_kind(fish, column) else _ranges(labels, fish.folded("site")[~is_empty])
    if len({frozenset(sites) for sites in ranges.values()}) > 1:
        _keep_to_sites(parts, ranges, kept, fish.name, notes)
    return parts


def _ranges(labels: pd.Series, site: pd.Series) -> dict[str, set[str]]:
    """Each label's sites, with those of the labels that it meets. 'Avon salmon' has all of the Avon, and no more."""
    groups: list[tuple[set[str], set[str]]] = []
    for name, own in site.groupby(labels):
        names, sites = {str(name)}, set(own)
        for met in [group for group in groups if group[1] & sites]:
            groups.remove(met)
            names, sites = names | met[0], sites | met[1]
        groups.append((names, sites))
    return {name: sites for names, sites in groups for name in names}


def _by_survey(
    whole: Mapping[str, Table], kept: Mapping[str, Table], holders: list[str], column: str, notes: list[str]
) -> dict[str, Share]:
    """A part has whole surveys: by its label in each table that has the column, and by its sites in any other."""
    table, fish = kept[holders[0]], kept["fish"]
    labels = table.names(column)
    labelled = {table.kind: labels}
    if table is fish and "surveys" in holders and _are_apart(kept):
        # A river where nothing was caught is still a part, so that its surveys are not lost unseen.
        labelled["surveys"] = cells.spelt_as(kept["surveys"].names(column), labels.unique())
    parts = _shares(table, column, list(pd.concat(labelled.values()).unique()))
    for name, share in parts.items():
        share.filters = {kind: {column: [name]} for kind in labelled}
    site = table.folded("site")
    if table is fish:
        _refuse_strays(parts, kept, labelled, column)
    if table is fish and ("surveys" not in kept or "surveys" in labelled or column == "year"):
        return parts
    is_shared = labels.groupby(site).transform("nunique") > 1
    if (table is fish and _is_passed_on(kept, column)) or (table.kind == "surveys" and is_shared.any()):
        return parts
    table.require("site")
    other = kept["surveys" if table is fish else "fish"]
    remedy = f"Add the column to split by to {other.name} too, so that its rows can be split."
    if table is fish and not _are_apart(kept):
        remedy = f"Correct it. {_naming_both(fish, column)}."
    is_refused = labels.isin([name for name, share in parts.items() if share.problem])
    _refuse(parts, table, is_shared & ~is_refused, labels[is_shared], "site", "is in more than one part", remedy)
    sites = {str(name): set(own) for name, own in site.groupby(labels)}
    _add_sites_without_fish(sites, [whole[kind] for kind in holders if table is fish], column)
    _keep_to_sites(parts, sites, kept, table.name, notes)
    return parts


def _is_passed_on(kept: Mapping[str, Table], column: str) -> bool:
    """Whether a filter on the fish selects the surveys too, as it mostly does where they are one file."""
    fish = kept["fish"]
    where = {column: fish.text(column).iloc[0]}
    fish = fish.with_source(where=where)
    return column in visits.shared_filters(fish, kept["surveys"])[1].source.where


def _refuse_strays(
    parts: Mapping[str, Share], kept: Mapping[str, Table], labelled: Mapping[str, pd.Series], column: str
) -> None:
    """A misspelt river takes fish from their own part, so neither part can be fitted."""
    fish, labels = kept["fish"], labelled["fish"]
    site = fish.folded("site")
    if "surveys" in labelled:
        theirs = kept["surveys"].folded("site")
        is_listed = pd.MultiIndex.from_arrays([site, labels]).isin(list(zip(theirs, labelled["surveys"], strict=True)))
        stray = ~is_listed & site.isin(theirs)
        concerned = pd.concat([labels[stray], labelled["surveys"][theirs.isin(site[stray])]])
        problem, remedy = f"is not what {kept['surveys'].name} gives for this site", "Correct one of the two."
    else:
        visit = pd.Series(_visits(fish), labels.index)
        # The commonest label at a site is taken to be the right one.
        rank = labels.groupby([site, labels]).transform("size") + labels.map(labels.value_counts()) / (len(labels) + 1)
        usual = labels[rank.groupby(visit).transform("idxmax")].set_axis(labels.index)
        stray = labels != usual
        if _describes_surveys(fish, column):
            stray &= ~_are_surveys_of_their_own(fish, labels, visit)
        concerned, problem = pd.concat([labels[stray], usual[stray]]), "differs from the other rows of its survey"
        remedy = f"Correct it. {_naming_both(fish, column)}; if it is a kind of fish, set columns.species to it."
    _refuse(parts, fish, stray, concerned, column, problem, remedy)


def _naming_both(fish: Table, column: str) -> str:
    site = fish.headers.get("site", "site")
    return f'If two places share a name, set columns.site = ["{fish.headers[column]}", "{site}"]'


def _are_surveys_of_their_own(fish: Table, labels: pd.Series, visit: pd.Series) -> pd.Series:
    """Two rivers may each have a site 1 that was fished on one day. Then each has several rows, and a first pass."""
    passes = fish.lenient_numbers("pass").fillna(1).groupby([visit, labels])
    is_whole = (passes.transform("min") == 1) & (labels.groupby(labels).transform("size") > 1)
    is_whole = is_whole.groupby(visit).transform("all")
    # A few rows among many are a slip all the same, unless only the column tells places apart.
    share = passes.transform("size") / visit.groupby(visit).transform("size")
    return is_whole & ((share > _STRAY_SHARE) | (not fish.has("site")))


def _refuse(
    parts: Mapping[str, Share], table: Table, bad: pd.Series, names: pd.Series, column: str, problem: str, remedy: str
) -> None:
    """The parts in `names` cannot be fitted. The others can, if there are any."""
    try:
        table.refuse(bad, column, problem, remedy)
    except InputError as error:
        if names.nunique() == len(parts):
            raise
        for name in names.unique():
            parts[name].problem = parts[name].problem or str(error)


def _add_sites_without_fish(sites: dict[str, set[str]], tables: list[Table], column: str) -> None:
    """Rows that `where` leaves out, and the covariates, still tell the river of a site that caught nothing."""
    names, placed = {fold(name): name for name in sites}, set().union(*sites.values())
    for table in (table for table in tables if table.has("site")):
        for site, own in table.folded(column).groupby(table.folded("site")).unique().items():
            if site not in placed and len(own) == 1 and own[0] in names:
                sites[names[own[0]]].add(str(site))
                placed.add(site)


def _keep_to_sites(
    parts: dict[str, Share], sites: Mapping[str, set[str]], kept: Mapping[str, Table], source: str, notes: list[str]
) -> None:
    kinds = [kind for kind in ("fish", "surveys") if kind in kept]
    used = {fold(name): name for kind in kinds for name in kept[kind].names("site").unique()}
    if lost := [used[key] for key in sorted(used.keys() - set().union(*sites.values()))]:
        notes.append(f"No part has {counted(len(lost), 'site')} that {source} lacks ({listing(lost, 4)}).")
    for name, own in sites.items():
        for kind in kinds:
            parts[name].filters.setdefault(kind, {})["site"] = sorted(used[key] for key in own & used.keys())
        if not own & used.keys():
            del parts[name]


def _share_skipped(parts: Mapping[str, Share], kept: Mapping[str, Table], column: str) -> None:
    """Each entry goes to the parts that have its survey. One that none has goes to all, which refuse it."""
    if not (skipped := kept["fish"].source.skip_surveys):
        return
    listed = keys.completed(kept.get("surveys", kept["fish"]), False)
    site = listed.folded("site")
    filters = {
        name: {key: own[key] for own in share.filters.values() for key in own.keys() & {"site", column}}
        for name, share in parts.items()
    }
    for visit in skipped:
        table = listed.keep(site == fold(visit.site))
        with contextlib.suppress(InputError):
            dates = table.dates("date")
            days = (dates - pd.Timestamp(visit.date)).abs()
            table = table if table.has("year") else table.with_column("year", dates.dt.year.astype(str).astype(object))
            table = table.keep(days == days.min())
        owners = [share for name, share in parts.items() if _rows(table, filters[name]).any()]
        for share in owners or parts.values():
            share.skipped.append(visit)


def _shares(table: Table, column: str, names: list[str]) -> dict[str, Share]:
    if len(names) > MAX_PARTS:
        raise InputError(
            f"{table.name}, column '{table.headers[column]}': {len(names):,} values are over the limit of "
            f"{MAX_PARTS:,} parts. Split by a coarser column."
        )
    return {name: Share() for name in sorted(names, key=fold)}


def _rows(table: Table, filters: Mapping[str, Any]) -> pd.Series:
    chosen = pd.Series(True, table.cells.index)
    for column in filter(table.has, filters):
        chosen &= table.matches(column, filters[column])
    return chosen


def _visit_headers(table: Table) -> list[str]:
    named = [table.headers[column] for column in ("site", "date", "occasion") if table.has(column)]
    return named + keys.date_parts(table)


def _visits(table: Table) -> Any:
    return table.groups_by(_visit_headers(table))
