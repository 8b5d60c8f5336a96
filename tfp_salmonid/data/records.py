"""What covariates are made from: the environment, covariates and sites tables, and the surveys' own columns."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.data import cells
from tfp_salmonid.data.covariates import read_covariate
from tfp_salmonid.data.io.contents import ALL_SITES
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.rivers import reaches
from tfp_salmonid.data.rivers.river import SITE_COLUMNS, River, read_river
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, all_of, counted, listing, suggest

ENVIRONMENT_COLUMNS = ("date", "site", "temperature_c", "temperature_min_c", "temperature_max_c")
COVARIATE_COLUMNS = ("site", "year")
PLACE_TABLES = {"sites": SITE_COLUMNS, "reaches": reaches.COLUMNS}
RECORD_TABLES = {**PLACE_TABLES, "environment": ENVIRONMENT_COLUMNS, "covariates": COVARIATE_COLUMNS}
_SUB_DAILY = 4


@dataclass(frozen=True, kw_only=True)
class Records:
    """`of_surveys` has a row for each survey, with its site and year. `covariate_columns` are all on offer."""

    environment: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    sites: pd.DataFrame | None = None
    of_surveys: pd.DataFrame | None = None
    covariate_columns: tuple[str, ...] = ()
    river: River | None = None

    def as_understood(self) -> dict[str, pd.DataFrame]:
        found = {
            kind: frame for kind in ("sites", "environment", "covariates") if (frame := getattr(self, kind)) is not None
        }
        if self.river:
            places = self.river.as_understood()
            own = found.get("sites", places[["site"]])
            found["sites"] = places[["site", *places.columns.difference(own.columns, sort=False)]].merge(
                own, how="left"
            )
        return found | ({"reaches": self.river.reaches.as_understood()} if self.river and self.river.reaches else {})


def read_records(config: Config, sources: Sources, sites: Collection[str] = ()) -> Records:
    """Whichever of the tables were given. A model without sites gives none."""
    daily, yearly, places = (sources.tables.get(kind) for kind in ("environment", "covariates", "sites"))
    windows = config.covariates.values()
    logged = [*sites, *(window.site for window in windows if window.site)] if len(sites) else []
    environment, covariates, of_sites = all_of(
        lambda: daily and read_environment(daily, [window.series for window in windows], logged),
        lambda: yearly and read_covariates(yearly, sources.variables, sites),
        lambda: places and read_covariates(places, sources.variables, sites),
    )
    if yearly and places and (both := sorted({*covariates} & {*of_sites} - {"site"})):
        raise InputError(f"{places.name}, column '{both[0]}': {yearly.name} has it too. Rename one of the two.")
    offered = tuple(name for table in (yearly, places) if table for name in table.headers)
    # A name that another table gives to the formulas keeps that meaning.
    others = [table for kind, table in sources.tables.items() if kind not in PLACE_TABLES]
    taken = {name for table in others for name in sources.variables if table.has(name)} | {
        *(yearly.headers if yearly else ())
    }
    taken |= {*map(fold, config.covariates), *map(fold, [config.status.by] if config.status.by else [])}
    if not len(sites) and "reaches" in sources.tables:
        raise ConfigError("data.reaches: this model has no sites. Remove it.")
    if (river := read_river(sources, sites, taken) if len(sites) else None) and (habitat := river.habitat):
        # A site takes from its reach what it lacks.
        wanted = {*sources.variables, *habitat.terms} - taken
        inherited = habitat.of_sites.filter(sorted(wanted)).rename_axis("site").reset_index()
        own = inherited[["site"]] if of_sites is None else of_sites
        of_sites = inherited[["site", *inherited.columns.difference(own.columns)]].merge(own, how="left")
        offered += tuple(of_sites.columns.drop("site"))
    return Records(
        environment=environment, covariates=covariates, sites=of_sites, covariate_columns=offered, river=river
    )


def read_of_surveys(table: Table, rows: pd.Series, names: Collection[str]) -> pd.DataFrame:
    """Those columns of the surveys that begin at these `rows` of the table."""
    table = table.selected()
    visit, found = pd.Series(table.groups("site", "date"), table.cells.index), {}
    for name in sorted(filter(table.has, names)):
        values = read_covariate(table, name).reindex(visit.index)
        is_number, by_visit = pd.api.types.is_numeric_dtype(values), values.groupby(visit)
        used = "mean" if is_number else "first"
        table.note(
            by_visit.transform("nunique") > 1, f"'{table.headers[name]}' differs within a survey; its {used} was used."
        )
        found[name] = rows.map(by_visit.transform(used))
    return pd.DataFrame(found, rows.index)


def read_environment(table: Table, series: Collection[str], sites: Collection[str]) -> pd.DataFrame:
    """Daily means of the named series. `site` and `temperature_c` are there only if the table has them."""
    table.require("date")
    table = table.filtered()
    records = pd.DataFrame({"date": table.dates("date")})
    if table.has("site"):
        records["site"] = site_names(table, sites)
    keys = list(records.columns)
    if (celsius := read_temperature(table)) is not None:
        records["temperature_c"] = celsius
    for name in sorted({fold(name) for name in series} - {"temperature_c"}):
        if name in keys or not table.has(name):
            raise InputError(
                f"{table.name}: no column '{name}' of readings, which [covariates] names as a series. "
                f"{suggest(name, [header for header in table.headers if header not in keys])}"
            )
        records[name] = table.numbers(name)
    return shared_out(daily_means(table, records, keys), sites)


def shared_out(records: pd.DataFrame, sites: Collection[str]) -> pd.DataFrame:
    """Each site takes what it lacks from the readings of the site 'all'."""
    if "site" not in records or ALL_SITES in sites or not (is_shared := records["site"] == ALL_SITES).any():
        return records
    places = pd.DataFrame({"site": list(dict.fromkeys([*sites, *records["site"][~is_shared]]))})
    shared = records[is_shared].drop(columns="site")
    both = pd.concat([records[~is_shared], shared.merge(places, how="cross")])
    return both.groupby(["date", "site"], as_index=False).first() if len(places) else shared


def read_temperature(table: Table, coldest: float = -50) -> pd.Series | None:
    def celsius(column: str) -> pd.Series:
        return table.numbers(column, coldest, 50, remedy="Give degrees Celsius, and leave a missing reading empty.")

    if table.has("temperature_c"):
        return celsius("temperature_c")
    if table.has("temperature_min_c") and table.has("temperature_max_c"):
        table.notes.append(f"{table.name}: temperature is the midpoint of each day's minimum and maximum.")
        return (celsius("temperature_min_c") + celsius("temperature_max_c")) / 2
    return None


def daily_means(table: Table, records: pd.DataFrame, keys: list[str], place: str = "site") -> pd.DataFrame:
    """A row for each of `keys`, the first of which is the date."""
    days = records.groupby(keys)
    means = days.mean()
    if (days.count() > 1).any(axis=None):
        remedy = "" if table.has(place) else f" If they come from different {place}s, map the column `{place}`."
        table.notes.append(f"{table.name}: several readings on one day were averaged.{remedy}")
        # A few hours of a day are not its mean. The month sets what is usual, since loggers get reprogrammed.
        counts, index = days.count(), means.index.to_frame()
        month = [index["date"].dt.to_period("M"), *(index[key] for key in keys[1:])]
        usual = counts.where(counts > 0).groupby(month).transform("median")
        partial = (counts > 0) & (counts < usual / 2) & (usual >= _SUB_DAILY)
        if number := int(partial.any(axis="columns").sum()):
            table.notes.append(
                f"{table.name}: {counted(number, 'day')} with under half of the usual readings count as missing."
            )
        means = means.mask(partial)
    return means.reset_index()


def read_covariates(table: Table, used: Collection[str], sites: Collection[str]) -> pd.DataFrame:
    """The keys, and each used column as numbers or, where most values are words, as a factor."""
    table = table.filtered()
    frame = pd.DataFrame(index=table.cells.index)
    if table.has("site"):
        frame["site"] = site_names(table, sites)
    if table.kind == "sites":
        table.require("site")
    elif table.has("year"):
        frame["year"] = table.years()
    keys = list(frame.columns)
    if not keys:
        table.require("site", "year")
    table.refuse(
        frame.duplicated(), keys[-1], f"repeats a {' and '.join(keys)}", "Keep one row for each, or map both keys."
    )
    for column in [name for name in table.headers if name in used and name not in COVARIATE_COLUMNS]:
        frame[column] = read_covariate(table, column)
    return frame


def site_names(table: Table, sites: Collection[str]) -> pd.Series:
    """Sites as the fish table spells them."""
    names = cells.spelt_as(table.names("site"), sites)
    if not len(sites):
        return names
    unknown = ~names.isin([*sites, *([ALL_SITES] if table.kind == "environment" else [])])
    if unknown.all():
        table.fail(unknown, "site", "is not a surveyed site", f"Use the fish table's: {listing(sites)}.")
    table.note(unknown, f"the site has no surveys ({listing(names[unknown].unique(), 4)}).")
    return names
