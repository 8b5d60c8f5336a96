"""Checked tables to the biphasic model's lives and rates. No TensorFlow, so that `check` can run all of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.records import read_records
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.errors import InputError, counted
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import configured_rate
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.parse import extends_default
from tfp_salmonid.formulas.priors import Prior, Priors
from tfp_salmonid.formulas.rate import Rate, formula_terms
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.biphasic.model import BY_PHASE, FLAT_PRIORS
from tfp_salmonid.models.biphasic.options import LifeHistory
from tfp_salmonid.models.biphasic.rings import reading, ring_terms
from tfp_salmonid.models.biphasic.rings.lives import complete_lives, life_history, smolt_length
from tfp_salmonid.models.biphasic.rings.ring_terms import RING_TERMS, RingEffects

FEWEST_INCREMENTS, FEWEST_COMPARISONS, MAX_LEVELS = 10, 10, 500
_BUILT_IN = {
    "fish": "each fish's own effect is always in the model",
    "spawning": "the effect of spawning is always in the model, as `spawning_effect`",
    "phase": "each phase has its own formula",
    "length_mm": "the growth law already says how growth depends on length",
}
_DEFAULT_RING_TERM = {"river": "age", "lake": "spawned_before"}
# Columns that `complete_lives` adds.
_RESERVED = ("unit", "unknown", "after_spawning", "growth_year")


class BiphasicDesign(Design):
    """A rate has a cell for each combination of growth year and the fish-level and ring-level terms that it uses."""

    has_fish_covariates = True

    def __init__(self, model: type[Model], config: Config, sources: Sources) -> None:
        super().__init__(model, config)
        options = self.options
        self.notes, self._table = sources.notes, reading.ring_table(sources.tables["fish"], options)
        self._variables = {spec.name: _variables(spec, config) for spec in self.model.submodels()}
        self.rings = reading.read_rings(self._table, options, sources.variables)
        self.words = reading.phase_words(self._table, options)
        self.lives = complete_lives(self.rings, self._table)
        self.fish = self.lives["fish"].unique().tolist()
        phases = self._phases(config)
        self.smolt_mean, self.smolt_sd = smolt_length(self.lives, options, self.notes)
        self.life_history = life_history(self.lives, options.life_history)
        given = {kind: table for kind, table in sources.tables.items() if kind in reading.COMPARISONS}
        read = {kind: reading.read_comparisons(table, options, phases) for kind, table in given.items()}
        self.comparisons = {kind: pairs for kind, pairs in read.items() if len(pairs)}
        self.cautions = self._cautions(phases)
        self.notes += self.cautions
        self.priors = Priors(config.priors, FLAT_PRIORS if options.flat_priors else {})
        self.parameters = self._parameter_priors(phases)
        self.records = read_records(config, sources)
        self.yearly = self._yearly(config)
        self.cell = np.zeros(len(self.lives), int)
        # A user's own column keeps its name.
        taken = {*self.rings, *self.yearly} - {"age"}
        usual_smolt_age = life_history(self.lives, LifeHistory()).smolt_age or 1
        self._by_ring = ring_terms.of_lives(self.lives, usual_smolt_age).drop(columns=list(taken & set(RING_TERMS)))
        self.ring_effects: dict[str, RingEffects] = {}
        self.rates = {
            spec.name: self._rate(spec, config, sources) for spec in self.model.submodels() if spec.name in phases
        }
        self.priors.refuse_unknown()

    def structure(self) -> dict[str, Any]:
        return {"nodes": self.options.nodes, "auxiliary": tuple(self.comparisons)}

    def ring_shifts(self, effects: Mapping[str, np.ndarray], history: LifeHistory) -> dict[str, np.ndarray]:
        """By phase, [draw, age]: how the rate of a fish with this history differs from the standard mix's."""
        states = ring_terms.of_history(history, history.ages("river" in self.rates))
        return {
            phase: own.from_standard(effects[f"{phase}_effect"], states)
            for phase, own in self.ring_effects.items()
            if own.names and f"{phase}_effect" in effects
        }

    def by_ring(self, column: pd.Series) -> np.ndarray:
        """A column of `lives` as [fish, rings], padded with NaN."""
        ring = self.lives.groupby("unit").cumcount()
        padded = np.full((len(self.fish), ring.max() + 1), np.nan)
        padded[self.lives["unit"], ring] = column
        return padded

    def summary(self) -> list[str]:
        lives, history = self.lives, self.life_history
        fish, length = lives.groupby("unit"), lives["length_mm"]
        lacking = fish["phase"].first().eq("lake").sum(), fish["phase"].last().eq("river").sum()
        compared = [f"{len(pairs):,} {kind.replace('_', ' ')}" for kind, pairs in self.comparisons.items()]
        return [
            f"Fish: {len(self.fish):,}, of which {lacking[0]:,} have no {self.words['river']} rings, {lacking[1]:,} no "
            f"{self.words['lake']} rings, and {fish['age'].first().isna().sum():,} no known age",
            f"Rings: {length.count():,} with a length, and {length.isna().sum():,} without",
            f"Mean length: {length.mean():.1f} mm ({length.min():g} to {length.max():g})",
            f"Years: rings of {lives['year'].min()} to {lives['year'].max()}, each ending the year before's growth",
            f"Spawning: {counted(lives['after_spawning'].sum(), 'increment')} after spawning",
            f"Data on measurement error: {' and '.join(compared) or 'none'}",
            f"Length at age is predicted for {history}",
        ]

    def overview(self) -> pd.DataFrame:
        lives = self.lives.assign(growth=self.lives.groupby("unit")["length_mm"].diff())
        table = lives.groupby(["phase", "after_spawning"]).agg(
            fish=("unit", "nunique"),
            rings=("length_mm", "count"),
            mean_length_mm=("length_mm", "mean"),
            mean_increment_mm=("growth", "mean"),
        )
        table = table.round(1).reset_index().sort_values("phase", ascending=False, kind="stable")
        labels = table["phase"].map(self.words) + np.where(table.pop("after_spawning"), ", after spawning", "")
        return table.assign(phase=labels)

    def inputs(self) -> dict[str, pd.DataFrame]:
        return {"fish": self.rings.reset_index(names="file_row")} | self.comparisons | self.records.as_understood()

    def _phases(self, config: Config) -> list[str]:
        """The phases that have rings. Parr alone, or sea rings alone, make half of the model."""
        lives, phases = self.lives, []
        grew = lives.groupby("unit")["length_mm"].diff().notna() & ~lives["unknown"] & ~lives["after_spawning"]
        for phase in BY_PHASE:
            ours = lives["phase"] == phase
            if not ours.any():
                self.notes.append(f"No fish has {phase} rings, so that phase is left out of the model.")
                for section in ("formulas", "screen"):
                    if phase in getattr(config, section):
                        raise ConfigError(f"{section}.{phase}: no fish has {phase} rings. Remove it.")
            elif (count := (grew & ours).sum()) < FEWEST_INCREMENTS:
                raise InputError(
                    f"{self._table.name}, column 'phase': {counted(count, 'pair')} of successive rings show "
                    f"{self.words[phase]} growth, and the model needs {FEWEST_INCREMENTS}. Give a row for every ring "
                    "of each fish, or leave the phase out with `where`."
                )
            else:
                phases.append(phase)
        return phases

    def _cautions(self, phases: list[str]) -> list[str]:
        counts = {
            phase: sum((pairs["phase"] == phase).sum() for pairs in self.comparisons.values()) for phase in phases
        }
        bare = [self.words[phase] for phase, count in counts.items() if count < FEWEST_COMPARISONS]
        if not bare:
            return []
        amount = f"Under {FEWEST_COMPARISONS}" if any(0 < n < FEWEST_COMPARISONS for n in counts.values()) else "No"
        return [
            f"{amount} second readings or measured lengths bear on {' or '.join(bare)} rings, so measurement error and "
            "process error are only weakly separated there. Add data.scale_pairs or data.scale_checks."
        ]

    def _parameter_priors(self, phases: list[str]) -> dict[str, Prior]:
        unused = {each.name for phase, group in BY_PHASE.items() if phase not in phases for each in group}
        if not self.lives["after_spawning"].any() and "lake" in phases:
            unused.add("spawning_effect")
            self.notes.append("No fish has a ring after spawning, so the effect of spawning is not estimated.")
        if not self.options.l_inf_varies:
            unused.add("l_inf_sd")
        if self.options.lake_curve == "von_bertalanffy":
            unused.add("lake_shape")
        if not self.options.shared_reading_error:
            unused.add("reading_correlation")
        return self.chosen_priors(each for each in self.model.parameters() if each.name not in unused)

    def _yearly(self, config: Config) -> pd.DataFrame:
        years = sorted(set(self.lives["year"] - 1))
        yearly = yearly_covariates(self.records, config, (), years, self.notes)
        for name in sorted(set(yearly.columns[1:]) & set(self.rings.columns)):
            raise InputError(
                f"{self._table.name}, column '{name}': a yearly covariate has the same name. Rename one of them."
            )
        return yearly

    def _rate(self, spec: Submodel, config: Config, sources: Sources) -> Rate:
        ours = (self.lives["phase"] == spec.name).to_numpy()
        extra = self._default_ring_terms(spec.name, config, ours)
        used = {*self._variables[spec.name], *extra}
        traits = [name for name in self.rings if name in used and name not in ("year", "age")]
        by_ring = [name for name in self._by_ring if name in used]
        steps = self.lives.loc[ours, ["year", *traits]].join(self._by_ring[by_ring])
        steps["year"] -= 1
        groups = steps.groupby(list(steps.columns))
        self.cell[ours] = groups.ngroup()
        frame = groups.head(1).sort_values(list(steps.columns)).merge(self.yearly, how="left", on="year")
        names = [sources.tables[kind].name for kind in ("covariates", "fish") if kind in sources.tables]
        grid = Grid(
            {"growth_year": frame["year"].tolist()},
            frame.assign(growth_year=frame["year"]),
            np.ones(len(frame), bool),
            " or ".join(names),
            (
                *self.records.covariate_columns,
                *RING_TERMS,
                *(name for name in self._table.headers if name not in _BUILT_IN),
            ),
            has_blocks=False,
            noun=f"{spec.name} growth year",
            structure=tuple(by_ring),
        )
        if frame["year"].nunique() < 3:
            spec = replace(spec, formula="1 + (1 | year)")
        rate = configured_rate(spec, config, grid, self.priors, self.notes, extra)
        if sum(part.variable.size for term, part in rate.random.items() if term.label not in rate.added) > MAX_LEVELS:
            raise ConfigError(
                f"formulas.{spec.name}: its random effects pass the limit of {MAX_LEVELS} levels. Use fewer groups."
            )
        self._check_ring_terms(rate, by_ring, ours)
        self.ring_effects[spec.name] = RingEffects(rate, by_ring, np.bincount(self.cell[ours]))
        return rate

    def _default_ring_terms(self, phase: str, config: Config, ours: np.ndarray) -> list[str]:
        if config.added_terms is not None:
            return [name for name in config.added_terms.get(phase, []) if name in RING_TERMS]
        name, is_default = _DEFAULT_RING_TERM[phase], extends_default(config.formulas.get(phase, "."))
        return [name] if is_default and name not in self._variables[phase] and self._can_estimate(name, ours) else []

    def _can_estimate(self, name: str, ours: np.ndarray) -> bool:
        """The hatching length takes up whatever is special to the first year, so a slope in age needs a third."""
        if name not in self._by_ring:
            return False
        rings = self._by_ring.loc[ours & self.lives["length_mm"].notna() & ~self.lives["unknown"], name]
        return bool((rings.value_counts() >= FEWEST_INCREMENTS).sum() >= (3 if name == "age" else 2))

    def _check_ring_terms(self, rate: Rate, by_ring: list[str], ours: np.ndarray) -> None:
        for term in rate.random:
            for name in set(term.variables) & set(by_ring):
                raise ConfigError(
                    f"{'screen' if term in rate.candidates else 'formulas'}.{rate.name}: {name} cannot be in a random "
                    f"effect. In place of {term.label}, write factor({name})."
                )
        riverless = self.lives.groupby("unit")[["age", "phase"]].first().query("age.isna() and phase == 'lake'")
        if "age" in by_ring and rate.name == "lake" and len(riverless):
            self.notes.append(
                f"For the term age, {len(riverless):,} unaged fish without river rings are taken to have "
                "smolted at the usual age."
            )
        is_exposed = any("year" in found.shares for found in rate.variations.values())
        if rate.name == "river" and is_exposed and "age" not in by_ring and self._can_estimate("age", ours):
            rate.cautions.append(
                "The river formula lacks age. River growth often falls with age, and a sample's last years hold only "
                "its older fish, so that can pass for a trend or for a yearly covariate's effect. Add age to it."
            )


def _variables(spec: Submodel, config: Config) -> set[str]:
    formula, names = config.formulas.get(spec.name, "1"), set()
    both = formula_terms(spec.name, formula, config.screen.get(spec.name, []))
    for section, terms in zip(("formulas", "screen"), both, strict=True):
        for term in terms:
            for name in term.variables:
                if name in _BUILT_IN:
                    raise ConfigError(f"{section}.{spec.name}: {_BUILT_IN[name]}. Remove '{term.label}'.")
                if name in _RESERVED:
                    raise ConfigError(
                        f"{section}.{spec.name}: the name '{name}' is the model's own. Rename the column."
                    )
            names |= set(term.variables)
    return names


DESIGN = BiphasicDesign
