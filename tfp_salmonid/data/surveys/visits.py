"""What one survey is: from the surveys table, from a long table's own columns, or from the fish's dates and passes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.keys import OF_A_SURVEY
from tfp_salmonid.data.surveys.timed import MINUTES
from tfp_salmonid.data.table import Table, read_columns
from tfp_salmonid.errors import InputError, all_of, counted, listing

MAX_PASSES = 20
# Days of fishing further apart than this belong to different surveys.
SURVEY_GAP_DAYS = 30
# A crew may take a week over one pass of a long reach.
_ONE_PASS_DAYS = 7
_FISH_LEVEL = ("species", "pass", "length_mm", "weight_g", "age", "tag", "cohort", "count")


def is_same_file(fish: Table, surveys: Table) -> bool:
    return (fish.sha256, fish.original) == (surveys.sha256, surveys.original)


def shared_filters(fish: Table, surveys: Table) -> tuple[Table, Table]:
    """A filter on a column of both tables applies to both, or a survey without its fish would look empty."""
    if not surveys.has("year") and "year" in map(fold, fish.source.where) and surveys.has("date"):
        dated = surveys.keep(~cells.is_missing(surveys.text("date")))
        years = dated.dates("date").dt.year.astype(str).reindex(surveys.cells.index, fill_value="")
        surveys = surveys.with_column("year", years.astype(object))
    same = is_same_file(fish, surveys)
    return _with_filters(fish, surveys, same), _with_filters(surveys, fish, same)


def _with_filters(table: Table, other: Table, is_one_file: bool) -> Table:
    where = dict(table.source.where)
    for key, condition in other.source.where.items():
        header = other.headers.get(fold(key))
        meanings = [name for name in (*OF_A_SURVEY, *_FISH_LEVEL) if header and other.headers.get(name) == header]
        name = next((name for name in (*meanings, fold(key), fold(header)) if table.has(name)), None)
        if name is None or name in map(fold, where) or (is_one_file and set(meanings) & set(_FISH_LEVEL)):
            continue
        if not set(meanings) & set(OF_A_SURVEY):
            visit = table.groups("site", "date")
            is_of_fish = is_one_file and table.kind == "surveys" and _is_of_fish(table, name, visit)
            # Two tables may use one header for different things.
            if is_of_fish or name in ("area_m2", "passes") or not has_any(table, name, condition):
                continue
        where[name] = condition
    return table.with_source(where=where)


def _is_of_fish(table: Table, name: str, visit: np.ndarray) -> bool:
    """A life stage describes some of a survey's fish. A section or a method describes the survey."""
    hints = vocabulary.hints(table.headers[name])
    varies = table.text(name).groupby(visit).nunique().max() > 1
    return not hints & {"method", "place", "water"} and (varies or "stage" in hints)


def has_any(table: Table, name: str, condition: object) -> bool:
    try:
        return bool(table.matches(name, condition).any())
    except InputError:
        return False


def number_surveys(fish: pd.DataFrame, table: Table, may_repeat: bool, has_whole_passes: bool) -> pd.Series:
    """Each row's survey, from its `site`, `date` and `pass`. A site's surveys `may_repeat` within a season.

    If a row `has_whole_passes`, as in a tally, no pass goes on from one day to the next.
    """
    if table.has("occasion"):
        # Labels such as 'autumn' come back every year.
        year = _runs_of_days(fish, [fish["site"], table.folded("occasion")], gap=180)
        return fish.groupby([fish["site"], table.names("occasion") + " " + year.astype(str)], sort=True).ngroup()
    run = fish.groupby([fish["site"], _runs_of_days(fish, [fish["site"]])], sort=True).ngroup()
    restarts = _restarts(fish, run, table, has_whole_passes)
    if may_repeat and len(new := restarts[restarts["is_new"]]):
        table.note(_on_days(fish, run, new), "the first pass comes again on a later day, so that is a new survey.")
        days = pd.DataFrame({"run": run, "date": fish["date"]}).reset_index(drop=True).sort_values("date")
        latest = pd.merge_asof(days, new.assign(start=new["date"]).sort_values("date"), on="date", by="run")["start"]
        start = pd.Series(latest.to_numpy(), days.index).sort_index().fillna(pd.Timestamp("1700-01-01"))
        run = fish.groupby([run, start.to_numpy()], sort=True).ngroup()
        restarts = _restarts(fish, run, table, has_whole_passes)
    _warn_of_restarts(fish, run, restarts, table)
    return run


def doubt_restarts(fish: pd.DataFrame, table: Table) -> None:
    """For fish that a surveys table has put into surveys."""
    if not table.has("occasion"):
        restarts = _restarts(fish, fish["survey"], table, table.is_tally)
        _warn_of_restarts(fish, fish["survey"], restarts[restarts["is_new"]], table)


def _restarts(fish: pd.DataFrame, run: pd.Series, table: Table, has_whole_passes: bool) -> pd.DataFrame:
    """The later days of a run on which the first pass comes again, at a place that has been fished already."""
    days = fish.assign(run=run).groupby(["run", "date"], as_index=False)["pass"].agg(["min", "max"])
    earlier = days.groupby("run")
    days = days.assign(gap=earlier["date"].diff().dt.days, before=earlier["max"].cummax().groupby(days["run"]).shift())
    again = days[(days["min"] == 1) & days["gap"].notna()]
    places = [name for name in table.original if "place" in vocabulary.hints(name) and name in table.cells]
    if len(again) and places:
        first = fish.assign(run=run, place=table.groups_by(places))[fish["pass"] == 1]
        revisited = first["date"] - first.groupby(["run", "place"])["date"].transform("min") > pd.Timedelta(0)
        mostly = revisited.groupby([first["run"], first["date"]]).mean().rename("share").reset_index()
        again = again.merge(mostly[mostly["share"] > 0.8][["run", "date"]])
    is_new = (again["gap"] > _ONE_PASS_DAYS) | ((again["before"] > 1) & (again["max"] > 1)) | has_whole_passes
    return again[["run", "date"]].assign(is_new=is_new)


def _on_days(fish: pd.DataFrame, run: pd.Series, days: pd.DataFrame) -> pd.Series:
    ours = pd.MultiIndex.from_arrays([run, fish["date"]])
    return pd.Series(ours.isin(pd.MultiIndex.from_frame(days[["run", "date"]])), fish.index)


def _warn_of_restarts(fish: pd.DataFrame, run: pd.Series, restarts: pd.DataFrame, table: Table) -> None:
    text = (
        "the first pass comes again on a later day, and those fish were added to the earlier survey. If the same water "
        "was fished twice, that counts fish twice. A column `occasion` says which days are one survey."
    )
    if restarts["is_new"].any():
        table.caution(f"{at(table.name, _on_days(fish, run, restarts))}: {text}")
    elif len(restarts):
        table.note(_on_days(fish, run, restarts), text)


def _runs_of_days(fish: pd.DataFrame, keys: list[pd.Series], gap: int = SURVEY_GAP_DAYS) -> pd.Series:
    dates = fish["date"].sort_values()
    keys = [key[dates.index] for key in keys]
    starts = dates.groupby(keys).diff() > pd.Timedelta(days=gap)
    return starts.groupby(keys).cumsum().reindex(fish.index)


def from_long_table(table: Table, fish: Table, may_repeat: bool) -> Table:
    """A file that has a row for each fish or pass, as a surveys table. `fish` may be the table itself."""
    passes = table.with_column("pass", fish.text("pass").reindex(table.cells.index)) if fish.has("pass") else table
    quiet = replace(
        passes,
        notes=[],
        headers=passes.headers
        | {key: fish.headers[key] for key in ("count",) if fish.has(key) and fish.headers[key] in table.cells},
    )
    rows = pd.DataFrame(
        {"site": quiet.names("site"), "date": table.dates("date"), "pass": quiet.lenient_numbers("pass").fillna(1)}
    )
    is_listed = fish is table
    survey = number_surveys(
        rows, replace(quiet, notes=table.notes), may_repeat or is_listed, is_listed or quiet.is_tally
    )
    if not table.has("passes"):
        table = table.with_column(
            "passes", rows["pass"].groupby(survey).transform("max").astype(int).astype(str).astype(object)
        )
    middle = rows["date"].groupby(survey).transform("quantile", 0.5, interpolation="lower")
    return table.with_column("date", middle.dt.strftime("%Y-%m-%d").astype(object))


def fished(surveys: Table) -> Table:
    unfished = (surveys.numbers("passes") == 0) | (surveys.numbers("proportion_sampled") == 0)
    surveys.note(unfished, "set aside as not fished (no passes, or nothing sampled).")
    return surveys.keep(~unfished)


def read_surveys(table: Table, is_long: bool) -> pd.DataFrame:
    """Rows that repeat a survey become one, if they agree. `is_long` says that they are expected."""
    if table.cells.empty:
        raise InputError(f"{table.name}, column 'passes': no survey was fished. Correct the table.")
    readers = {
        "site": lambda: table.names("site"),
        "date": lambda: table.dates("date"),
        "passes": lambda: (
            table.numbers("passes", 1, MAX_PASSES, whole=True, required=table.has("passes")).fillna(1).astype(int)
        ),
        "area_m2": lambda: table.numbers(
            "area_m2", 0, remedy="Give the area fished in square metres, or leave it empty."
        ),
        "proportion_sampled": lambda: table.numbers("proportion_sampled", 0, 1, remedy="Give a share from 0 to 1."),
    }
    visits = read_columns(readers)
    visits["area_m2"] = visits["area_m2"].where(visits["area_m2"] > 0)
    if (again := visits.duplicated(["site", "date"])).any():
        first = visits.groupby(["site", "date"]).transform("first")
        remedy = (
            'If these are separate places, name each by several columns, as in columns.site = ["stream", "section"].'
        )
        all_of(
            *(
                lambda name=name: table.refuse(  # type: ignore[misc]
                    visits[name].notna() & (visits[name] != first[name]),
                    name,
                    "differs from an earlier row of the same survey",
                    remedy,
                )
                for name in first
            )
        )
        table.note(again & (not is_long), "a survey that is listed again, with the same area and passes, counts once.")
        visits = visits.assign(**first)[~again]
    missing = visits["proportion_sampled"].isna() & table.has("proportion_sampled")
    table.note(missing, "proportion_sampled is empty; 1 was used.")
    visits = visits.fillna({"proportion_sampled": 1.0})
    if not table.has(MINUTES):
        return _with_areas(visits, table)
    # A timed survey stands for its site's usual reach, whatever area it was given.
    minutes = table.numbers(MINUTES)[visits.index]
    full, timed = _with_areas(visits[minutes.isna()], table), visits[minutes.notna()]
    usual = timed["site"].map(full.groupby("site")["area_m2"].median()).astype(float)
    timed = timed.assign(
        area_m2=usual.fillna(full["area_m2"].median()), area_assumed=usual.isna() & full["area_m2"].notna().any()
    )
    both = pd.concat([full.assign(area_assumed=full.get("area_assumed", False)), timed]).loc[visits.index]
    return both.assign(**{MINUTES: minutes})


def _with_areas(visits: pd.DataFrame, table: Table) -> pd.DataFrame:
    area = visits["area_m2"]
    if area.isna().all():
        table.notes.append(f"{table.name} gives no area_m2, so numbers are per site, not per m2.")
    if area.isna().all() or area.notna().all():
        return visits
    usual, header = area.groupby(visits["site"]).transform("median"), table.headers["area_m2"]
    table.note(
        area.isna() & usual.notna(),
        f"'{header}' is empty or 0; the median of the site's other surveys was used. Density there rests on that.",
    )
    if (unknown := usual.isna()).any():
        sites = visits.loc[unknown, "site"].unique()
        table.caution(
            f"{at(table.name, unknown)}: {counted(len(sites), 'site')} ({listing(sites, 4)}) never had an "
            f"area, so the median of all surveys, {area.median():,.0f} m2, was used. Their abundance can be used, but "
            f"their density and biomass per m2 cannot. Fill in column '{header}'."
        )
    return visits.assign(area_m2=area.fillna(usual).fillna(area.median()), area_assumed=area.isna())


def nearest(fish: pd.DataFrame, table: Table, found: pd.DataFrame, surveys: Table) -> tuple[pd.Series, int]:
    """The position of each fish's nearest survey at its site, and on its occasion where both tables have one."""
    by_occasion = table.has("occasion") and surveys.has("occasion")

    def keyed(frame: pd.DataFrame, source: Table) -> pd.DataFrame:
        key = frame["site"] + ("\n" + source.text("occasion") if by_occasion else "")
        return pd.DataFrame({"key": cells.each(key, fold), "date": frame["date"], "position": np.arange(len(frame))})

    reach = 180 if by_occasion else SURVEY_GAP_DAYS
    joined = pd.merge_asof(
        keyed(fish, table).sort_values("date"),
        keyed(found, surveys).sort_values("date", kind="stable"),
        on="date",
        by="key",
        direction="nearest",
        tolerance=pd.Timedelta(days=reach),
        suffixes=("", "_of_survey"),
    )
    return joined.sort_values("position")["position_of_survey"].set_axis(fish.index), reach


def of_other_surveys(fish: Table, listed: Table) -> pd.Series:
    """The fish whose nearest survey is one that the surveys' own `where` leaves out."""
    none = pd.Series(False, fish.cells.index)
    if not (own := {key: value for key, value in listed.source.where.items() if not fish.has(fold(key))}):
        return none
    fish, listed = replace(fish, notes=[]), replace(listed, notes=[])
    try:
        kept = listed.select(own).cells.index
        listed = listed.keep(~cells.is_missing(listed.text("date")) & ~cells.is_missing(listed.text("site")))
        ours, theirs = (pd.DataFrame({"site": t.names("site"), "date": t.dates("date")}) for t in (fish, listed))
    except InputError:
        return none
    # Of two surveys on one day, the one that is kept.
    theirs = theirs.assign(is_kept=theirs.index.isin(kept))
    left_out = ~theirs.groupby(["site", "date"])["is_kept"].transform("any").to_numpy()
    return nearest(ours, fish, theirs, listed)[0].isin(np.flatnonzero(left_out))
