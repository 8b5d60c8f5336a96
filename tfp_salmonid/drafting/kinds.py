"""Which file, or sheet of a workbook, is which table."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from tfp_salmonid.data import cells, keys
from tfp_salmonid.data.io.contents import ALL_SITES
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.drafting import combining, names, values
from tfp_salmonid.drafting.sheets import Sheet, is_air, read
from tfp_salmonid.errors import listing

# Columns that mark a table out, the most telling first.
_SIGNS = (
    ("scale_pairs", {"length_a_mm", "length_b_mm"}),
    ("scale_checks", {"scale_length_mm", "measured_length_mm"}),
    ("reaches", {"wkt"}),
    ("reaches", {"reach", "downstream"}),
    ("locations", {"elevation_m", "latitude"}),
    ("locations", {"elevation_m", "x"}),
    ("fish", {"history"}),
    ("fish", {"length_mm", "pass"}),
    ("fish", {"count", "pass"}),
    ("surveys", {"passes", "date"}),
    ("fish", {"length_mm", "date"}),
    ("fish", {"length_mm", "fish"}),
    ("fish", {"length_mm", "age"}),
    ("fish", {"pass"}),
    ("fish", {"tag", "occasion"}),
    ("fish", {"tag", "site"}),
    ("emigration", {"tag", "date"}),
    ("fish", {"count", "date"}),
    ("fish", {"species", "date"}),
    ("surveys", {"area_m2", "date"}),
    ("surveys", {"length_m", "date"}),
    ("surveys", {"occasion", "date"}),
    ("environment", {"date"}),
    ("covariates", {"year"}),
    ("reaches", {"reach", "length_m"}),
    ("sites", {"site"}),
    ("covariates", {"site"}),
)
_OF_FISH = set(combining.OF_FISH)


def look(paths: Collection[Path], tables: Mapping[str, Collection[str]], optional: Collection[str] = ()) -> list[Sheet]:
    """Every table in the files, with at most one given each kind. `optional` columns do not count toward a kind."""
    known = {name for columns in tables.values() for name in columns}
    sheets = [sheet for path in dict.fromkeys(paths) for sheet in read(path, known | names.spellings(known))]
    looked_up = [] if "phase" in known else combining.join_all(sheets)
    for sheet in sheets:
        sheet.kind = _kind(sheet, tables)
    if not any(sheet.kind == "fish" for sheet in sheets) and sheets:
        # The config is still worth writing, for the user to map the columns.
        likely = [sheet for sheet in sheets if sheet.kind in (None, "emigration") or sheet.is_named("fish")]
        max(likely or sheets, key=lambda sheet: sheet not in looked_up).kind = "fish"
    _find_surveys(sheets, looked_up, tables)
    for sheet in sheets:
        sheet.columns = sheet.matched(tables[sheet.kind]) if sheet.kind else {}
    _find_air(sheets, tables)
    for kind in tables:
        rivals = [sheet for sheet in sheets if sheet.kind == kind]
        if rivals and kind == "environment":
            _share_out(rivals, next(sheet for sheet in sheets if sheet.kind == "fish"))
        if len(rivals) > 1:
            best = max(
                rivals,
                key=lambda sheet: (sheet.is_named(kind), len(set(sheet.columns) - set(optional)), _is_ours(sheet)),
            )
            alike = [sheet for sheet in rivals if sheet is best or combining.can_stack(best, sheet)]
            sheets = [combining.stacked(alike), *(sheet for sheet in sheets if sheet not in alike)]
            for sheet in set(rivals) - set(alike):
                sheet.kind, sheet.reason = None, f"{best.label} is the {kind} table, and their columns differ"
    _agree_on_sites(sheets)
    return sheets


def _kind(sheet: Sheet, tables: Mapping[str, Collection[str]]) -> str | None:
    table, found = sheet.table(), {kind: set(sheet.matched(known)) for kind, known in tables.items()}
    parts = len(keys.date_parts(table, 4))
    is_dated = "date" in found["fish"] or bool(values.dated(table, sheet.headers))
    if "pass" in tables["fish"] and (parts or is_dated) and sheet.pass_columns():
        return "fish"
    # A year dates a survey, but a daily record needs the day.
    dated = {kind: {"date"} if is_dated or parts >= (3 if kind == "environment" else 1) else set() for kind in tables}
    fitting = [kind for kind, sign in _SIGNS if kind in tables and sign <= found[kind] | dated[kind]]
    if "reaches" in fitting and (is_dated or parts or any(names.is_own("site", header) for header in sheet.headers)):
        fitting.remove("reaches")
    if sheet.matched(["tag"]) and not {"fish", "emigration"} & set(fitting):
        return None
    return next((kind for kind in fitting if sheet.is_named(kind)), fitting[0] if fitting else None)


def _find_surveys(sheets: list[Sheet], looked_up: list[Sheet], tables: Mapping[str, Collection[str]]) -> None:
    """A dated table that the fish refer to, or one of passes that has no fish, lists what was fished."""
    fish = [sheet for sheet in sheets if sheet.kind == "fish" and sheet not in looked_up]
    has_catch = any(_OF_FISH & set(sheet.matched(tables["fish"])) for sheet in fish)
    for sheet in sheets:
        found = set(sheet.matched([*tables["fish"], "length_m"]))
        is_of_passes = sheet in fish and has_catch and "pass" in found and not _OF_FISH & found
        if (sheet in looked_up and fish) or is_of_passes:
            if "date" in found and "surveys" in tables and not _OF_FISH & found:
                sheet.kind = "surveys"
            elif sheet.kind not in ("sites", "covariates"):
                sheet.kind, sheet.reason = None, "it is joined to the fish"


def _find_air(sheets: list[Sheet], tables: Mapping[str, Collection[str]]) -> None:
    daily = [sheet for sheet in sheets if sheet.kind == "environment"]
    water = [sheet for sheet in daily if not is_air(sheet) and any(name.startswith("temp") for name in sheet.columns)]
    for sheet in filter(is_air, daily if water else ()):
        sheet.kind, sheet.reason = "air" if "air" in tables else None, "it holds the air's temperatures"
        sheet.columns = sheet.matched(tables.get("air", ()))
    for sheet in sheets:
        if sheet.kind == "locations" and all(other.kind != "air" for other in sheets):
            sheet.columns = sheet.matched(tables["sites"])
            sheet.kind = "sites" if "site" in sheet.columns else None


def _share_out(daily: list[Sheet], fish: Sheet) -> None:
    """Files, sheets or columns that are named for sites are their records."""
    sites = list(fish.table().text("site").unique()) if "site" in fish.columns else []
    for sheet in daily:
        table = sheet.table()
        numeric = [
            header
            for header in sheet.headers
            if header != sheet.columns.get("date")
            and cells.to_numbers(table.cells[header], table.decimal).notna().any()
        ]
        series: dict[str, dict[str, str]] = {}
        for header in numeric:
            if site := names.naming(header, sites):
                words = " ".join([header, sheet.parts[0].label])
                is_flow = names.rank("flow_m3s", header) or (
                    names.rank("flow_m3s", words) and not names.rank("temperature_c", header)
                )
                series.setdefault("flow_m3s" if is_flow else "temperature_c", {}).setdefault(site, header)
        for ours, own in series.items():
            if len(daily) == 1 and (len(own) > 1 or ours not in sheet.columns):
                sheet.columns = {name: header for name, header in sheet.columns.items() if header not in own.values()}
                sheet.columns[ours] = next(iter(own.values()))
                sheet.settings[f"columns.{ours}"] = own, f"named for sites; check that they hold {ours}"
        others = [
            header for header in numeric if header not in sheet.columns.values() and sheet.labels(header).nunique() > 12
        ]
        for ours in (
            ("temperature_c", "flow_m3s") if len(others) == 1 and not sheet.columns.keys() - {"date", "site"} else ()
        ):
            # A column such as 'value' is what the file is named for.
            sheet.columns |= {ours: others[0]} if names.rank(ours, sheet.parts[0].label) else {}
    named = [names.naming(sheet.parts[0].label, sites) for sheet in daily]
    if len(set(named) - {None}) > 1 and not any(_naming(sheet, set(map(fold, sites))) for sheet in daily):
        series_of_sites = {ours for sheet, site in zip(daily, named, strict=True) if site for ours in sheet.columns}
        for sheet, site in zip(daily, named, strict=True):
            # A logger at a place that was not fished stands for no other.
            is_shared = not series_of_sites & sheet.columns.keys() - {"date", "site"}
            sheet.parts = [replace(sheet.parts[0], site=site or (ALL_SITES if is_shared else sheet.parts[0].label))]


def _is_ours(sheet: Sheet) -> bool:
    return all(ours == header for ours, header in sheet.columns.items())


def _agree_on_sites(sheets: list[Sheet]) -> None:
    """A site is the stretch that one survey fishes, and every table must name the same ones."""
    by_kind = {sheet.kind: sheet for sheet in sheets}
    fish, surveys = by_kind.get("fish"), by_kind.get("surveys")
    if fish is None or "site" not in fish.columns or "columns.site" in fish.settings:
        return
    for header in names.candidates("site", fish.headers):
        finer, coarser = fish.labels(header), fish.labels(fish.columns["site"])
        nested = finer.nunique() > coarser.nunique() and (coarser.groupby(finer).nunique() == 1).all()
        if nested and surveys and _naming(surveys, set(finer)):
            fish.columns["site"] = header
    sites = set(fish.labels(fish.columns["site"]))
    for sheet in sheets:
        if sheet.kind not in ("surveys", "sites", "environment", "covariates") or sheet.parts[0].site:
            continue
        if same := _naming(sheet, sites):
            sheet.columns["site"] = same
        elif sheet.kind != "surveys" and "site" in sheet.columns:
            if sheet.labels(sheet.columns["site"]).nunique() == 1 and fold(sheet.columns["site"]) != "site":
                del sheet.columns["site"]
                continue
            sheet.reason = f"its '{sheet.columns['site']}' names no '{fish.columns['site']}' of {fish.label}"
            sheet.kind = None
        own = {ours: header for ours, header in sheet.columns.items() if ours in ("site", "year")}
        if sheet.kind in ("sites", "covariates") and sheet.contents.cells[[*own.values()]].duplicated().any():
            sheet.kind, sheet.reason = None, f"covariates need one row for each {listing(own)}"


def _naming(sheet: Sheet, sites: set[str]) -> str | None:
    """The column that names most of the sites. Numbers match by chance, so its header must suit a site too."""
    words = not all(site.isdigit() for site in sites)
    headers = dict.fromkeys([*names.candidates("site", sheet.headers), *(sheet.headers if words else [])])
    shared = {header: len(sites & set(map(fold, sheet.contents.cells[header].cat.categories))) for header in headers}
    best = max(shared, key=shared.__getitem__, default=None)
    return best if best and shared[best] > ("" in sites) else None
