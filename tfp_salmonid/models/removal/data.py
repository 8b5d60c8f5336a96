"""Checked tables to the removal model's arrays. No TensorFlow, so that `check` can run all of it."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tfp_salmonid.components.capture import PASS_PRIORS
from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Abundances, Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.marks.counts import Marks, in_recapture_run
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.surveys.effort import relative_effort
from tfp_salmonid.data.surveys.timed import with_minutes
from tfp_salmonid.data.tables import Tables, load_tables
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import MOST_SHARED, configured_rate, river_terms
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.removal.catches import lengths, passes, recaptures, timed, weights
from tfp_salmonid.models.removal.catches.classical import classical
from tfp_salmonid.models.removal.catches.groups import grouping_columns, named_groups, stocked_groups
from tfp_salmonid.models.removal.model import FISH_PER_SITE, FLAT_PRIORS, SHARE_A_MINUTE, WEIGHT_RATES

MAX_SURVEYS, MAX_CELLS = 50_000, 200_000
# The effects of fewer sites than this are quickly fitted among the shared variables.
_MANY_SITES = 12
_YEARLY, _FEW_REPEATS = "(1 | site:year)", 4
# With fewer repeats for each site and year, to ignore them narrows an interval by under a ninth. HMC is then slow to
# tell a year's effect from its one survey's.
_REPEATS_A_YEAR = 0.25
_FISHED_ONCE = "1 + (1 | survey) + shared(1 | site)"


class RemovalDesign(Design):
    """Rates live on the surveys. Fish fall in length classes, or in named groups if the design `is_plain`.

    `cautions` are the notes that a finished fit repeats as warnings. `catch` holds a marking run as a first pass, and
    `marks` the recapture runs, if there are any.
    """

    takes_timed = True
    stocked: tuple[str, ...] = ()

    def __init__(
        self,
        model: type[Model],
        config: Config,
        tables: Tables,
        columns: tuple[str, ...] = (),
        classes: LengthClasses | None = None,
    ) -> None:
        super().__init__(model, config)
        options = self.options
        self.tables, self.surveys, self.notes = tables, tables.surveys, list(tables.notes)
        self.cautions: list[str] = []
        surveys, fish, name = self.surveys, tables.fish, tables.name("fish")
        if len(surveys) > MAX_SURVEYS:
            raise InputError(
                f"{tables.name('surveys')}: {len(surveys):,} surveys are over the limit of {MAX_SURVEYS:,}. Fit "
                "regions apart, with --by or `where`."
            )
        self.keys = surveys[["site", "year"]].assign(date=surveys["date"].dt.strftime("%Y-%m-%d"))
        self.labels = (self.keys["site"] + " " + self.keys["date"]).to_list()
        self.has_area = bool(surveys["area_m2"].notna().all())
        self.area = surveys["area_m2"].fillna(1.0).to_numpy()
        self.area_assumed = surveys.get("area_assumed", np.zeros(len(surveys), bool))
        self.minutes = timed.minutes(surveys)
        self.has_timed = bool(np.isfinite(self.minutes).any())
        if self.has_timed:
            text, is_on_prior = timed.calibration(surveys)
            (self.cautions if is_on_prior else self.notes).append(text)
        self.is_plain = options.components == 0 or options.groups is not None
        length = fish["length_mm"]
        if not self.is_plain:
            length = lengths.plausible_lengths(fish, self.labels, name, self.cautions)
            if length.isna().all():
                self.is_plain, kind = True, "one" if "event" in fish else "plain depletion"
                self.notes.append(f"{name} has no lengths, so the model is {kind} of the counts.")
        weight = weights.usable_weights(fish, length, name, self.notes)
        self.effort, self._is_by_pass = relative_effort(surveys), ~in_recapture_run(fish)
        self._is_weighed = recaptures.weighed_once(fish, weight, name, self.notes) if "event" in fish else None
        if self.is_plain:
            self._count_by_group(columns, length, weight)
        else:
            self._count_by_length(classes, length, weight)
        by_pass = self.catch.sum(axis=-1)
        has_rows = np.zeros(by_pass.shape, bool)
        has_rows[fish["survey"], fish["pass"] - 1] = True
        made = surveys["passes"].to_numpy()
        self.recorded = passes.recorded_passes(by_pass, has_rows, made, self.labels, self.cautions)
        self.measured_share = 1 - self.catch[..., -1] / np.maximum(by_pass, 1)
        self._judge()
        self._set_priors_and_rates(config)
        self.notes += self.cautions

    @classmethod
    def read(cls, model: type[Model], config: Config, sources: Sources) -> Self:
        columns = grouping_columns(model.configured(config).options, sources.tables["fish"])
        if "surveys" in sources.tables:
            sources = replace(sources, tables=sources.tables | {"surveys": with_minutes(sources.tables["surveys"])})
        tables = load_tables(config, sources, columns, marks=True, effort=True, own=("survey", "group", "component"))
        return cls(model, config, timed.with_kind_of_site(tables), columns)

    @property
    def shows_capture(self) -> np.ndarray:
        """By survey, and by group in plain depletion: whether its own passes or marks bear on its capture.

        Elsewhere only the size of the catch would, and an empty site could be read as full of fish that nobody caught.
        """
        if self.options.capture_from_catch:
            shown = ~self.surveys["site"].isin(self.tables.empty_sites()).to_numpy()[:, None]
        else:
            catch = self.catch[..., :-1].sum(axis=1) if self.is_plain else self.catch.sum(axis=(1, 2))[:, None]
            is_repeated = (self.recorded.sum(axis=1) > 1) | (self.marks.made if self.marks else False)
            shown = is_repeated[:, None] & (catch > 0)
        return shown if self.is_plain else shown[:, 0]

    def structure(self) -> dict[str, Any]:
        return {"kernel": None if self.is_plain else self.options.kernel, "strata": len(self.strata)}

    def summary(self) -> list[str]:
        if self.is_plain:
            kind = "Counts" if self.marks else "Plain depletion"
            return [*self.tables.summary(), f"{kind} of: {listing(self.strata, 12)}"]
        lower, bounds = self.classes.lower, ", ".join(f"{bound:g}" for bound in self.mixture.bounds)
        return [
            *self.tables.summary(),
            f"Length classes: {len(lower)} of {self.classes.width:g} mm, from under {lower[1]:g} to over {lower[-1]:g}",
            f"Components: {len(self.strata)}, {self.options.kernel}, with centres between {bounds} mm",
            f"Weights used: {self.regression[0, :, 0].sum():,.0f}",
        ]

    def overview(self) -> pd.DataFrame:
        return self.tables.by_site().dropna(axis="columns", how="all")

    def classical(self) -> pd.DataFrame:
        """For each survey, and in plain depletion for each of its groups."""
        groups = self.strata if self.is_plain else ["all"]
        catch = self.catch[..., :-1] if self.is_plain else self.catch.sum(axis=-1, keepdims=True)
        keys = self.keys[["site", "date"]].merge(pd.DataFrame({"group": groups}), how="cross")
        by_group = catch.transpose(0, 2, 1).reshape(len(keys), -1)
        table = keys.join(classical(by_group, self.recorded.repeat(len(groups), axis=0)))
        table = table.join(recaptures.classical(self.marks, self.is_plain)) if self.marks else table
        return table if len(groups) > 1 else table.drop(columns="group")

    @property
    def log_minutes_by_area(self) -> np.ndarray:
        return np.nan_to_num(np.log(self.minutes / self.area))[:, None]

    def abundances(self) -> Abundances:
        every = np.ones(len(self.surveys), bool)
        return Abundances(
            surveys=Abundances.keys(self.surveys, self.area),
            has_area=self.has_area,
            total="abundance",
            by_stratum="group_abundance",
            cells=(np.flatnonzero(every),),
            stratum="group",
            strata=dict.fromkeys(self.strata, every) if self.is_plain and len(self.strata) > 1 else {},
            caught=self.tables.caught(),
            rate="density",
            river=self.tables.river,
            biomass=("biomass", "group_biomass") if self.has_weights or not self.is_plain else (),
            stocked=self.stocked,
        )

    def inputs(self) -> dict[str, pd.DataFrame]:
        return self.tables.as_understood()

    def _count_by_group(self, columns: tuple[str, ...], length: pd.Series, weight: pd.Series) -> None:
        fish, self.stratum = self.tables.fish, "group"
        self.strata, group = named_groups(fish, columns, self.tables.name("fish"), self.notes)
        self.stocked = stocked_groups(fish, columns, self.strata, group) if columns else ()
        self.catch = self._tally(group, len(self.strata))
        cell, shape = fish["survey"].to_numpy() * len(self.strata) + group, (len(self.surveys), len(self.strata))
        count = fish["count"] if self._is_weighed is None else fish["count"] * self._is_weighed
        self.weight_sums = weights.group_weights(cell, length, weight, count, shape[0] * shape[1])
        self.weight_sums = self.weight_sums.reshape(3, *shape)
        unweighed = np.array(self.strata)[self.weight_sums[0].sum(axis=0) == 0]
        self.has_weights = not len(unweighed)
        if not self.has_weights:
            which = f" for {listing(unweighed)}" if len(unweighed) < len(self.strata) else ""
            self.notes.append(f"There are no usable weights{which}, so biomass is not estimated.")

    def _count_by_length(self, classes: LengthClasses | None, length: pd.Series, weight: pd.Series) -> None:
        fish, known, self.stratum = self.tables.fish, length.notna().to_numpy(), "component"
        millimetres, count = length.to_numpy()[known], fish["count"].to_numpy()[known]
        self.classes = classes or lengths.length_classes(
            millimetres, count, self.options, self.tables.name("fish"), self.notes
        )
        if classes is None and self.classes.width != self.options.class_width_mm:
            self.options = self.options.model_copy(update={"class_width_mm": self.classes.width})
        survey, step = fish["survey"].to_numpy()[known], self.classes.resolution
        self.mixture = lengths.pooled_mixture(millimetres, count, survey, self.options, self.notes, step)
        self.strata = list(range(1, len(self.mixture.share) + 1))
        # The priors on capture hold at this length, so it must be near that of the fish.
        self.reference_mm = max(round(float(np.average(millimetres, weights=count)), -2), 100)
        size = self.classes.of(length)
        self.catch = self._tally(size, len(self.classes.lower))
        measured = self.catch[..., :-1].sum(axis=1)
        cubes = np.zeros(measured.shape)
        np.add.at(
            cubes, (fish["survey"].to_numpy()[known], size[known]), count * millimetres**3 * self._is_by_pass[known]
        )
        # The length of mean weight among each class's measured fish, which keeps a giant's weight in the top class.
        self.caught_length = np.where(measured > 0, np.cbrt(cubes / np.maximum(measured, 1)), self.classes.centres)
        weight = weight if self._is_weighed is None else weight.where(self._is_weighed)
        self.regression = weights.regression_statistics(fish["survey"], length, weight, len(self.surveys))
        self.has_weights = bool(self.regression.any())
        if not self.has_weights:
            self.cautions.append(
                "No fish has a usable length and weight, so biomass rests on the priors typical_condition (grams at "
                "100 mm) and typical_weight_exponent."
            )

    def _tally(self, position: np.ndarray, classes: int) -> np.ndarray:
        """Catch by [survey, pass, class], the last class being the unmeasured fish. It sets `marks` too."""
        if len(self.surveys) * classes > MAX_CELLS:
            raise ConfigError(
                f"surveys x classes or groups is over the limit of {MAX_CELLS:,}. Raise options.class_width_mm, or "
                "fit regions or species apart, with --by."
            )
        fish, name = self.tables.fish, self.tables.name("fish")
        self.marks = Marks.count(fish, self.surveys, position, classes, name, self.notes, not self.is_plain)
        count = fish["count"].to_numpy() * self._is_by_pass
        catch = np.zeros((len(self.surveys), int(self.surveys["passes"].max()), classes + 1))
        np.add.at(catch, (fish["survey"].to_numpy(), fish["pass"].to_numpy() - 1, position), count)
        return catch

    def _judge(self) -> None:
        """Remarks by survey, and by survey and stratum."""
        verdict = self._verdict(slice(None))
        self.remarks, self.stratum_remarks = verdict.remarks, verdict.remarks[:, None]
        self.cautions += verdict.cautions
        if self.is_plain:
            each = [self._verdict(slice(group, group + 1)) for group in range(len(self.strata))]
            self.stratum_remarks = np.stack([part.remarks for part in each], axis=-1)
            weak = [label for label, part in zip(self.strata, each, strict=True) if part.on_prior]
            if weak and not verdict.on_prior:
                self.cautions.append(
                    f"The catches of {counted(len(weak), 'group')} ({listing(weak)}) are too few or do not fall, so "
                    "their estimates rest on the prior typical_capture."
                )
        if self.options.capture_decline and self.recorded.sum(axis=1).max() == 2:
            self.notes.append(
                "Two passes cannot show whether the second caught a smaller share than the first. The intervals allow "
                "for that by the prior capture_decline."
            )

    def _verdict(self, classes: slice) -> passes.Verdict:
        catch = self.catch[..., classes].sum(axis=-1)
        if not self.marks:
            return passes.judge(catch, self.recorded, self.effort, self.labels)
        made, labels, remarks = self.marks.made, np.array(self.labels), np.full(len(catch), "", object)
        new, again = self.marks.catch[made][..., classes].sum(axis=-1).T
        depletion = passes.Verdict(True, remarks[~made], [])
        if not made.all():
            effort = None if self.effort is None else self.effort[~made]
            has_many = again.sum() >= recaptures.FEW_RECAPTURES
            depletion = passes.judge(catch[~made], self.recorded[~made], effort, list(labels[~made]), has_many)
        marking = recaptures.judge(catch[made, 0] + new, again, list(labels[made]), not depletion.on_prior)
        remarks[~made], remarks[made] = depletion.remarks, marking.remarks
        return passes.Verdict(marking.on_prior, remarks, depletion.cautions + marking.cautions)

    def _set_priors_and_rates(self, config: Config) -> None:
        options = self.options
        if 0 in config.search.options.get("components", []) or (
            self.is_plain and "components" in config.search.options
        ):
            raise ConfigError(
                "search.options.components: plain depletion uses other data than a length mixture, so their scores "
                "cannot be compared. Fit them apart."
            )
        overrides = {} if self.has_area else {"typical_density": FISH_PER_SITE, "typical_timed_area": SHARE_A_MINUTE}
        self.priors = Priors(config.priors, overrides | (FLAT_PRIORS if options.flat_priors else {}))
        estimated = options.estimated(self.catch.shape[1], self.effort is not None)
        is_unused = {"outlier_share": self.is_plain} | {name: name not in estimated for name in PASS_PRIORS}
        priors = self.chosen_priors(self.model.parameters())
        self.parameters = {name: prior for name, prior in priors.items() if not is_unused.get(name)}
        grid, used = self._grid(config), dict(self.parameters)
        unused = {"share"} if len(self.strata) == 1 else set()
        unused |= set() if options.capture_by_length else {"capture_slope"}
        # Without depletion, `capture` is the marking run's own, and surveys of one pass borrow it.
        shifts = {"recapture_shift": bool(self.marks), "marking_shift": bool(self.marks) and self.catch.shape[1] > 1}
        self.rates: dict[str, Rate] = {}
        for spec in self.model.submodels():
            is_used = spec.name in ("density", "capture") if self.is_plain else spec.name not in unused
            is_used = (shifts | {"timed_area": self.has_timed}).get(spec.name, is_used)
            spec = replace(spec, stratified=True) if self.is_plain and spec.name not in shifts else spec
            spec = replace(spec, formula="1") if spec.name in WEIGHT_RATES and not self.has_weights else spec
            spec = replace(spec, formula=_FISHED_ONCE) if spec.name == "density" and self._is_mapped_once else spec
            cells = grid.cross(self.stratum, self.strata) if spec.stratified else grid
            # A rate that these options leave out is still read, so that one config serves a screen of options.
            self.priors.used = {}
            extra = self._density_terms(spec, config, cells) if spec.name == "density" else []
            rate = configured_rate(
                spec, config, cells, self.priors, self.notes if is_used else [], extra, spec.name == "density"
            )
            if is_used:
                self.rates[spec.name], used = rate, used | self.priors.used
            elif spec.name in config.formulas or config.screen.get(spec.name):
                self.notes.append(f"This model has no rate '{spec.name}', so its formula and candidates are not used.")
        self.priors.used = used
        self.priors.refuse_unknown()
        for column in self.rates["share"].columns if "share" in self.rates else ():
            if "component" not in column.term.variables:
                raise ConfigError(
                    f"share: '{column.term.label}' would raise every component alike, which changes no share. Write "
                    f"{column.term.label}:component."
                )

    def _density_terms(self, spec: Submodel, config: Config, grid: Grid) -> list[str]:
        """What these data add to the default formula."""
        repeats = [_YEARLY] if self._has_repeats else []
        return [*repeats, *timed.density_terms(self.surveys), *river_terms(spec, config, grid, self.priors, self.notes)]

    @property
    def _is_mapped_once(self) -> bool:
        """Whether groups were counted at mapped sites, with too few repeats to tell a group's site from its survey."""
        sites = self.keys["site"].nunique()
        is_once = sites >= _MANY_SITES and len(self.keys) / sites - 1 < _REPEATS_A_YEAR
        return is_once and self.is_plain and len(self.strata) > 1 and self.tables.river is not None

    @property
    def _has_repeats(self) -> bool:
        """Whether enough surveys share a site and year to show what that does, and it is quickly fitted."""
        surveys = self.keys.groupby(["site", "year"]).size()
        are_many = (surveys > 1).sum() >= _FEW_REPEATS and surveys.mean() - 1 >= _REPEATS_A_YEAR
        return bool(are_many and len(surveys) * len(self.strata) ** self.is_plain <= MOST_SHARED)

    def _grid(self, config: Config) -> Grid:
        tables, sites = self.tables, list(self.surveys["site"].unique())
        frame = yearly_covariates(tables, config, sites, sorted(set(self.surveys["year"])), self.notes)
        tables.refuse_own_terms(frame, ("survey", self.stratum))
        frame = self.keys[["site", "year"]].merge(frame, how="left", on=["site", "year"]).assign(survey=self.labels)
        frame = frame if tables.of_surveys is None else frame.assign(**tables.of_surveys)
        grid = Grid.of(tables, {"survey": self.labels}, frame, np.ones(len(frame), bool))
        return replace(grid, cluster="site") if len(sites) >= _MANY_SITES else grid


DESIGN = RemovalDesign
