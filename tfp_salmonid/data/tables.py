"""The checked tables of a study that is made of surveys."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.marks.catches import read_marked_catches
from tfp_salmonid.data.marks.columns import MARK_COLUMNS, MARKING, RECAPTURE, YES
from tfp_salmonid.data.records import RECORD_TABLES, Records, read_of_surveys, read_records
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.species import refuse_mixed_species
from tfp_salmonid.data.surveys.catches import FISH_COLUMNS, SURVEY_COLUMNS, read_catches
from tfp_salmonid.data.surveys.effort import with_effort
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted

SURVEY_TABLES = {
    "fish": FISH_COLUMNS,
    "surveys": SURVEY_COLUMNS,
    **RECORD_TABLES,
}
# Those of a model that loads its tables with `marks` and `effort`.
MARKED_SURVEY_TABLES = SURVEY_TABLES | {
    "fish": (*FISH_COLUMNS, *MARK_COLUMNS, "effort"),
    "surveys": (*SURVEY_COLUMNS, "event", "effort"),
}


@dataclass(frozen=True)
class Tables(Records):
    fish: pd.DataFrame
    surveys: pd.DataFrame
    # What to call each table in a message.
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def name(self, kind: str) -> str:
        return self.names.get(kind, f"the {kind} table")

    @property
    def covariate_source(self) -> str:
        kinds: list[str] = [kind for kind in ("sites", "covariates") if kind in self.names]
        kinds += ["surveys"] if self.of_surveys is not None or not kinds else []
        return " or ".join(map(self.name, kinds))

    def refuse_own_terms(self, covariates: pd.DataFrame, own: Iterable[str], others: str = "") -> None:
        for name in filter(covariates.__contains__, own):
            raise InputError(
                f"{self.name('covariates')}, column '{name}': in formulas that name is the model's own{others}. "
                "Rename the column."
            )

    def caught(self) -> np.ndarray:
        """In each survey."""
        return np.bincount(self.fish["survey"], self.fish["count"], len(self.surveys))

    def empty_sites(self) -> list[str]:
        """Where no fish was ever caught, in a pass or a recapture run."""
        sites, fish = self.surveys["site"], self.fish
        return sorted(set(sites) - set(sites.iloc[fish["survey"][fish["count"] > 0].unique()]))

    def summary(self) -> list[str]:
        fish, surveys = self.fish, self.surveys
        measured = fish[fish["length_mm"].notna() & (fish["count"] > 0)]
        depleted = fish[fish["event"] == ""] if "event" in fish else fish
        length, by_pass = measured["length_mm"], depleted.groupby("pass")["count"].sum()
        days = fish["date"] if len(fish) else surveys["date"]
        lines = [
            f"Fish: {fish['count'].sum():,} caught, {measured['count'].sum():,} measured",
            f"Surveys: {len(surveys):,} at {counted(surveys['site'].nunique(), 'site')}",
        ]
        if len(by_pass) or "event" not in fish:
            lines.append(f"Catch by pass: {'; '.join(f'pass {n}: {count:,}' for n, count in by_pass.items())}")
        if "event" in fish:
            first, second = (fish["count"][fish["event"] == event].sum() for event in (MARKING, RECAPTURE))
            marked, again = (fish["count"][fish[column] == YES].sum() for column in ("marked", "recaptured"))
            lines.append(
                f"Mark and recapture: {counted(surveys['mark_recapture'].sum(), 'survey')}; marking runs caught "
                f"{first:,} and marked {marked:,}; recapture runs caught {second:,}, of which {again:,} had a mark"
            )
        if len(measured):
            mean = np.average(length, weights=measured["count"])
            lines.append(f"Mean length: {mean:.1f} mm ({length.min():g} to {length.max():g})")
        return [*lines, f"Dates: {days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}"]

    def as_understood(self) -> dict[str, pd.DataFrame]:
        surveys = self.surveys if self.of_surveys is None else self.surveys.assign(**self.of_surveys)
        return {"fish": self.fish.rename_axis("row").reset_index(), "surveys": surveys} | super().as_understood()

    def by_site(self) -> pd.DataFrame:
        fish, surveys = self.fish, self.surveys.groupby("site")
        passes = self.surveys["passes"].mask(self.surveys.get("mark_recapture", self.surveys["passes"] < 0), 0)
        measured = fish["count"].where(fish["length_mm"].notna(), 0)
        length = (measured * fish["length_mm"]).groupby(fish["site"]).sum() / measured.groupby(fish["site"]).sum()
        table = pd.DataFrame(
            {
                "surveys": surveys.size(),
                "years": surveys["year"].agg(lambda years: f"{years.min()}-{years.max()}"),
                "passes": passes.groupby(self.surveys["site"]).agg(
                    lambda own: ", ".join(str(number or "mark-recapture") for number in sorted(set(own)))
                ),
            }
        )
        table["fish"] = fish.groupby("site")["count"].sum().reindex(table.index, fill_value=0)
        return table.assign(mean_length_mm=length.round(1)).reset_index()


def load_tables(
    config: Config,
    sources: Sources,
    groups: Collection[str] | None = None,
    marks: bool = False,
    effort: bool = False,
    aged: bool = False,
    own: Collection[str] = (),
) -> Tables:
    """With `groups`, the columns by which fish are counted, lengths are optional.

    With `marks`, surveys may be by mark and recapture; and with `effort`, each pass may have its own. With `aged`,
    only fish with an age or cohort are the population. `own` are the names in formulas that are the model's own.
    """
    opened, listed = sources.tables, sources.tables.get("surveys")
    fish, surveys = (read_marked_catches if marks else read_catches)(opened["fish"], listed, groups)
    # A saved run has settled this, and `groups = []` asks for all fish to be pooled.
    if config.added_terms is None and "species" not in (groups or ()) and config.options.get("groups") != []:
        is_used = (fish["count"] > 0) & (fish[["age", "cohort"]].notna().any(axis="columns") | (not aged))
        refuse_mixed_species(opened["fish"].keep_rows(fish.index[is_used]))
    surveys = with_effort(fish, surveys, opened["fish"], listed) if effort else surveys
    records = read_records(config, sources, list(surveys["site"].unique()))
    if listed:
        records = with_survey_covariates(records, config, sources, listed, surveys, own)
    names = {kind: table.name for kind, table in opened.items()}
    return Tables(fish, surveys, {"surveys": names["fish"]} | names, sources.notes, **vars(records))


def with_survey_covariates(
    records: Records, config: Config, sources: Sources, table: Table, surveys: pd.DataFrame, own: Collection[str]
) -> Records:
    """Any name in a formula that no other table has is sought among the columns of the surveys."""
    taken = {"site", "date", "year", *own, *records.covariate_columns, *map(fold, config.covariates)}
    names = [name for name in sorted(set(sources.variables) - taken) if table.has(name)]
    if not names:
        return records
    # Such as the area, which has been filled in where it was missing.
    settled = [name for name in names if name in SURVEY_COLUMNS and name in surveys]
    read = read_of_surveys(table, surveys["row"], set(names) - set(settled))
    return replace(records, of_surveys=surveys[["site", "year", *settled]].join(read))
