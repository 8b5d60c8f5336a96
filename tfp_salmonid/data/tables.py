"""The checked tables of a study that is made of surveys."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.data.catches import FISH_COLUMNS, SURVEY_COLUMNS, read_catches
from tfp_salmonid.data.effort import with_effort, with_passes
from tfp_salmonid.data.mark_columns import MARK_COLUMNS, MARKING, RECAPTURE, YES
from tfp_salmonid.data.marks import read_marked_catches
from tfp_salmonid.data.records import COVARIATE_COLUMNS, ENVIRONMENT_COLUMNS, read_covariates, read_environment
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.species import refuse_mixed_species
from tfp_salmonid.errors import all_of, counted

SURVEY_TABLES = {
    "fish": FISH_COLUMNS,
    "surveys": SURVEY_COLUMNS,
    "environment": ENVIRONMENT_COLUMNS,
    "covariates": COVARIATE_COLUMNS,
}
# Those of a model that loads its tables with `marks` and `effort`.
MARKED_SURVEY_TABLES = SURVEY_TABLES | {
    "fish": (*FISH_COLUMNS, *MARK_COLUMNS, "effort"),
    "surveys": (*SURVEY_COLUMNS, "event", "effort"),
}


@dataclass(frozen=True)
class Tables:
    fish: pd.DataFrame
    surveys: pd.DataFrame
    environment: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    # What to call each table in a message.
    names: dict[str, str] = field(default_factory=dict)
    covariate_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def name(self, kind: str) -> str:
        return self.names.get(kind, f"the {kind} table")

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
        frames = {"surveys": self.surveys, "environment": self.environment, "covariates": self.covariates}
        given = {name: frame for name, frame in frames.items() if frame is not None}
        return {"fish": self.fish.rename_axis("row").reset_index()} | given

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
) -> Tables:
    """With `groups`, the columns by which fish are counted, lengths are optional.

    With `marks`, surveys may be by mark and recapture; and with `effort`, each pass may have its own. With `aged`,
    only fish with an age or cohort are the population.
    """
    opened, listed = sources.tables, sources.tables.get("surveys")
    listed = with_passes(listed) if listed and effort else listed
    fish, surveys = (read_marked_catches if marks else read_catches)(opened["fish"], listed, groups)
    # A saved run has settled this, and `groups = []` asks for all fish to be pooled.
    if config.added_terms is None and "species" not in (groups or ()) and config.options.get("groups") != []:
        is_used = (fish["count"] > 0) & (fish[["age", "cohort"]].notna().any(axis="columns") | (not aged))
        refuse_mixed_species(opened["fish"].keep_rows(fish.index[is_used]))
    surveys = with_effort(fish, surveys, opened["fish"], listed) if effort else surveys
    sites = list(surveys["site"].unique())
    series = [window.series for window in config.covariates.values()]
    environment, covariates = all_of(
        lambda: read_environment(opened["environment"], series, sites) if "environment" in opened else None,
        lambda: read_covariates(opened["covariates"], sources.variables, sites) if "covariates" in opened else None,
    )
    names = {kind: table.name for kind, table in opened.items()}
    return Tables(
        fish,
        surveys,
        environment,
        covariates,
        names={"surveys": names["fish"]} | names,
        covariate_columns=tuple(opened["covariates"].headers) if "covariates" in opened else (),
        notes=sources.notes,
    )
