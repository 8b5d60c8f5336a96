"""One submodel (formula, link and priors), which serves every rate of every model."""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tfp_salmonid.config import ConfigError
from tfp_salmonid.formulas import smooths
from tfp_salmonid.formulas.columns import Column, Grid, term_columns
from tfp_salmonid.formulas.dependence import Variation, codes, covariates
from tfp_salmonid.formulas.parse import Term, parse_formula, unique
from tfp_salmonid.formulas.predictor import Predictor, RandomEffect, Submodel, from_link, prior_variable
from tfp_salmonid.formulas.priors import POSITIVE, REAL, UNIT, Prior, Priors, parse_prior
from tfp_salmonid.inference.problem import Variable

_DOMAINS = {"log": POSITIVE, "logit": UNIT, "identity": REAL}
# A random effect's dimensions, and the shape that broadcasts it over the grid, if one does.
_Place = tuple[dict[str, list], tuple[int, ...] | None]


def formula_terms(name: str, formula: str, candidates: Sequence[str]) -> tuple[list[Term], list[Term]]:
    """The terms that a rate always has, and those that screening may add."""
    fixed = parse_formula(formula, f"formulas.{name}")
    optional = unique([term for text in candidates for term in parse_formula(text, f"screen.{name}")])
    for term in optional:
        if term.key in {other.key for other in fixed}:
            raise ConfigError(f"screen.{name}: '{term.label}' is already in formulas.{name}. Keep it in one.")
    return fixed, optional


class Rate:
    """A rate's design on a grid: its `predictor`, the `arrays` that feed it, and labels for its variables.

    `added` are the terms that a default formula gained for these data, and `cautions` say what the formula lacks.
    """

    def __init__(
        self,
        spec: Submodel,
        formula: str,
        candidates: Sequence[str],
        grid: Grid,
        priors: Priors,
        notes: list[str],
        added: Sequence[str] = (),
    ) -> None:
        self.added, self.cautions = list(added), list[str]()
        self.written = " + ".join([formula.strip(), *added])
        self.name, self.spec, self.grid = spec.name, spec, grid
        self.arrays: dict[str, np.ndarray] = {}
        self.coords: dict[str, list] = {}
        self._strata = dict([*grid.dims.items()][-1:]) if spec.stratified else {}
        self._levels: dict[str, np.ndarray] = {}
        self.slopes: dict[Term, Column] = {}
        fixed, self.candidates = formula_terms(spec.name, formula, candidates)
        fixed = unique(fixed + [term for text in added for term in parse_formula(text, f"formulas.{spec.name}")])
        for term in fixed + self.candidates:
            grid.require(term, spec.state, self._key(term))
        by_stratum = {term.key for dim in self._strata for term in parse_formula(dim, "")}
        self.candidates = [term for term in self.candidates if term.key not in by_stratum]
        self.terms = [term for term in fixed if not term.group and term.key not in by_stratum]
        every = self.terms + [term for term in self.candidates if not term.group]
        self.columns: list[Column] = [
            column for term in every for column in term_columns(term, every, grid, spec.state, self._key(term), notes)
        ]
        self.random: dict[Term, RandomEffect] = {}
        for term in fixed + self.candidates:
            if term.group:
                self._add_random_effect(term, priors, notes)
        self.candidates = [term for term in self.candidates if not term.group or term in self.random]
        typical = priors.get(f"typical_{spec.name}", spec.typical, _DOMAINS[spec.link]) if spec.typical else None
        if typical and typical.family == "lognormal" and spec.correlations:
            typical = _correlated(typical, spec)
        effect_priors = tuple(self._effect_prior(column, priors) for column in self.columns)
        self.predictor = Predictor(
            spec.name,
            spec.link,
            len(grid.shape),
            prior_variable(f"typical_{spec.name}", typical, self._strata) if typical else None,
            typical,
            self._effect_variable(effect_priors),
            effect_priors,
            tuple(column.state for column in self.columns),
            tuple(self.random.values()),
        )
        self.arrays |= self.switches(())

    def formula(self, chosen: Collection[str] = ()) -> str:
        """The formula as it is fitted, with the chosen candidates."""
        return " + ".join(["1", *(term.label for term in self.terms_on(chosen))])

    def terms_on(self, chosen: Collection[str]) -> list[Term]:
        terms = [*self.terms, *(term for term in self.candidates if not term.group), *self.random]
        return [term for term in terms if self._is_on(term, chosen)]

    def levels(self, term: Term) -> tuple[list[str], np.ndarray]:
        """The columns that tell a random effect's levels apart, and each cell's position in its flattened variable."""
        return self._names(term), self._levels[self.random[term].variable.name]

    def has(self, term: Term) -> bool:
        """Whether a random effect would add nothing: it has one level, or the levels of another."""
        shared_levels = [name for name in term.group if name not in self._strata_of(term)]
        is_intercept = not codes(self.grid.frame, *(term.group[-1:] if term.is_curve else shared_levels)).any()
        is_fixed = term.kind == "trend" and Term((), ("year",), "trend") == term and self._has_own_trend()
        return is_intercept or is_fixed or any(self.is_same(term, other) for other in self.random)

    def is_same(self, one: Term, other: Term) -> bool:
        if one.factors != other.factors or (one.kind != other.kind and (one.is_curve or other.is_curve)):
            return False
        ours, theirs = (self._names(term)[: -1 if term.is_curve else None] for term in (one, other))
        return np.array_equal(codes(self.grid.frame, *ours), codes(self.grid.frame, *theirs))

    def size_of(self, term: Term) -> int:
        """How many variables a random effect has, or would have."""
        if term.is_curve:
            return (codes(self.grid.frame, *term.group[:-1]).max() + 1) * len(self._basis(term))
        return codes(self.grid.frame, *self._names(term)).max() + 1

    @property
    def written_size(self) -> int:
        """The number of variables, less those of the `added` terms, which count toward no limit."""
        added = [part for term, part in self.random.items() if term.label in self.added]
        return sum(v.size for v in self.predictor.variables) - sum(p.variable.size + p.sd.size for p in added)

    @functools.cached_property
    def variations(self) -> dict[tuple[Term, str], Variation]:
        """For each column or random slope that holds a covariate, by its term and label."""
        columns = [column for column in (*self.columns, *self.slopes.values()) if covariates(column.term, self.grid)]
        return {(column.term, column.label): Variation(column, self.grid) for column in columns}

    def full_name(self, label: str) -> str:
        return f"{self.name}:{label}"

    def mask(self, chosen: Collection[str]) -> np.ndarray:
        """1 for each column that is in the formula or among the chosen candidates."""
        return np.array([self._is_on(column.term, chosen) for column in self.columns], float)

    def switches(self, chosen: Collection[str]) -> dict[str, np.ndarray]:
        """The arrays that turn on the chosen candidates, and turn off the rest."""
        arrays = {f"{self.name}_mask": self.mask(chosen)} if self.columns else {}
        return arrays | {
            part.switch: np.asarray(float(self._is_on(term, chosen)))
            for term, part in self.random.items()
            if part.switch
        }

    def kept_off(self, is_informed: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays that silence each level of a random intercept in which no cell `is_informed`."""
        cells, arrays = np.broadcast_to(is_informed, self.grid.shape).ravel(), {}
        for term, part in self.random.items():
            level = self.levels(term)[1]
            if not (part.has_slope or part.basis or (applies := np.bincount(level, cells)[level] > 0).all()):
                arrays[f"{part.variable.name}_applies"] = self._compact(applies.reshape(self.grid.shape) * 1.0)
        return arrays

    def intercept_sd(self, values: Mapping[str, np.ndarray], data: Mapping[str, np.ndarray]) -> np.ndarray:
        """The sd of the sum of the random intercepts that are on."""
        variance = np.zeros_like(values[f"typical_{self.name}"])
        for term, part in self.random.items():
            if not part.has_slope and (not part.switch or data[part.switch]):
                sd = self.sd_of(term, values)
                variance = variance + sd.reshape(*sd.shape, *[1] * (variance.ndim - sd.ndim)) ** 2
        return np.sqrt(variance)

    def sd_of(self, term: Term, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Draws of a random intercept's sd. One slope says little of a trend's sd, and is itself what matters."""
        part = self.random[term]
        if term.kind == "trend":
            return np.sqrt(np.mean(values[part.variable.name].reshape(len(values[part.sd.name]), -1) ** 2, axis=1))
        return values[part.sd.name]

    def varies_only_by(self, key: str) -> list[Term]:
        """The candidate covariates that have one value for each `key`, such as for each year."""
        cells = self.grid.frame[self.grid.observed]
        if key not in cells:
            return []
        groups = cells.groupby([key, *self._strata]).ngroup().to_numpy()
        first = np.unique(groups, return_index=True)[1]
        columns = [(column.term, self.grid.rough(column)[self.grid.observed]) for column in self.columns]
        return unique(
            [
                term
                for term, values in columns
                if term in self.candidates and np.ptp(values) and np.allclose(values, values[first][groups])
            ]
        )

    def _switched_by(self, term: Term) -> list[Term]:
        """A candidate switches itself, and takes its random slopes with it."""
        return [other for other in self.candidates if other.key in (term.key, Term(term.factors).key)]

    def _is_on(self, term: Term, chosen: Collection[str]) -> bool:
        return all(self.full_name(other.label) in chosen for other in self._switched_by(term))

    def start(self, cells: np.ndarray | float) -> dict[str, np.ndarray]:
        """Values that roughly give `cells`, on the link scale, by fitting one term after another."""
        observed = self.grid.observed
        left = np.broadcast_to(cells, self.grid.shape).ravel().astype(float)
        typical = self.predictor.typical
        centre = left[observed].reshape(-1, *typical.shape).mean(axis=0) if typical else np.zeros(())
        left = np.where(observed, left - np.broadcast_to(centre, self.grid.shape).ravel(), 0.0)
        values = {typical.name: from_link(self.spec.link, centre)} if typical else {}
        if self.predictor.effect:
            values[self.predictor.effect.name] = np.zeros(len(self.columns))
        for term, part in sorted(self.random.items(), key=lambda item: item[1].variable.size):
            least = parse_prior(self._default_sd(term), "").quantile(0.3)
            if part.basis:
                values |= {part.sd.name: np.asarray(least), part.variable.name: np.zeros(part.variable.shape)}
                continue
            level = self._levels[part.variable.name]
            counts = np.bincount(level, observed, part.variable.size)
            means = (
                np.bincount(level, left, part.variable.size)
                / np.maximum(counts, 1)
                * (not (part.has_slope or part.switch))
            )
            left = left - means[level] * observed
            spread = np.sqrt(np.mean(means[counts > 0].reshape(-1, *part.sd.shape) ** 2, axis=0))
            values[part.sd.name] = np.maximum(spread, least)
            values[part.variable.name] = means.reshape(part.variable.shape)
        return values

    def _default_sd(self, term: Term) -> str:
        if term.kind == "trend":
            # As wide as a covariate's effect, so that one which merely drifts has no advantage over the trend.
            return f"lognormal({parse_prior(self.spec.effect, '').arguments[1]:g}, 0.3)"
        if term.kind:
            # These take a part of what another random effect would otherwise hold.
            return f"lognormal({parse_prior(self.spec.sd, '').quantile(0.5) / 2:g}, 0.7)"
        return (self.spec.slope_sd if term.factors else None) or self.spec.sd

    def _strata_of(self, term: Term) -> dict[str, list]:
        return {} if term.kind else self._strata

    def _names(self, term: Term) -> list[str]:
        return list(dict.fromkeys([*term.group, *self._strata_of(term)]))

    def _has_own_trend(self) -> bool:
        return any(term.label == "year" for term in (*self.terms, *self.candidates))

    def _basis(self, term: Term) -> np.ndarray:
        return smooths.basis(term.kind, int(np.ptp(self.grid.frame["year"].to_numpy())) + 1)

    def _key(self, term: Term) -> str:
        return f"{'screen' if term in self.candidates else 'formulas'}.{self.name}"

    def _effect_prior(self, column: Column, priors: Priors) -> Prior:
        name = self.full_name(column.term.label)
        prior = priors.get(name, self.spec.effect, REAL, f"{self.name}_effect")
        if prior.family != "normal":
            raise ConfigError(f"priors: the effect {name} needs a normal prior, such as {self.spec.effect}.")
        return prior

    def _effect_variable(self, priors: tuple[Prior, ...]) -> Variable | None:
        if not self.columns:
            return None
        dim = f"{self.name}_term"
        self.coords[dim] = [self.full_name(column.label) for column in self.columns]
        design = np.stack([column.values for column in self.columns], axis=-1)
        self.arrays[f"{self.name}_design"] = self._compact(design.reshape(*self.grid.shape, -1))
        spread = tuple(prior.sd for prior in priors)
        return Variable(f"{self.name}_effect", (dim,), (len(priors),), REAL, spread)

    def _compact(self, array: np.ndarray) -> np.ndarray:
        """Cut to length 1 each axis of the grid along which nothing changes."""
        for axis in range(len(self.grid.shape)):
            first = array.take([0], axis=axis)
            array = first if (array == first).all() else array
        return array

    def _add_random_effect(self, term: Term, priors: Priors, notes: list[str]) -> None:
        grid, key, strata = self.grid, self._key(term), self._strata_of(term)
        group = [name for name in term.group if name not in strata]
        if set(group) & set(self.spec.state) or grid.frame.loc[grid.observed, group].isna().any(axis=None):
            raise ConfigError(f"{key}: the group of {term.label} needs a label for every survey. Supply them.")
        if self.has(term):
            return
        words = [term.kind, *group, *(factor.label for factor in term.factors)]
        suffix = re.sub(r"\W+", "_", "_".join(words), flags=re.ASCII).strip("_")
        name = f"{self.name}_by_{suffix}"
        if name in self._levels:
            raise ConfigError(f"{key}: {term.label} and another effect would both be '{name}'. Rename a column.")
        dims, view = self._place_curves(term, name) if term.is_curve else self._place_levels(group, strata, name)
        state = None
        if term.factors:
            columns = term_columns(term, [], grid, self.spec.state, key, notes)
            if len(columns) > 1:
                raise ConfigError(f"{key}: the slope in {term.label} must be a single numeric covariate.")
            self.arrays[f"{name}_slope"] = self._compact(columns[0].values.reshape(grid.shape))
            self.slopes[term], state = columns[0], columns[0].state
        general = [f"{self.name}_sd_{suffix.removeprefix('shared_')}", f"{self.name}_sd"] * (term.kind != "trend")
        prior = priors.get(f"{self.name}_sd_{suffix}", self._default_sd(term), POSITIVE, *general)
        is_pair = self.spec.relative and grid.shape[-1] == 2
        sd = prior_variable(f"{self.name}_sd_{suffix}", prior, {} if is_pair else strata)
        shape = tuple(len(labels) for labels in dims.values())
        local = grid.has_blocks and next(iter(dims)) == next(iter(grid.dims))
        is_coarse = bool(term.kind) or any(dim not in dims for dim in list(grid.dims)[1:2] if dim not in strata)
        follows = local and is_coarse and group[1:] == ["age"] and f"{self.name}_by_{group[0]}" in self._levels
        clustered = not local and set(group[: -1 if term.is_curve else None]) - {grid.stratum} == {grid.cluster}
        leads, stays_centred = self.spec.leads or is_coarse, self.spec.stays_centred and not (local or clustered)
        roles = local, clustered, leads, stays_centred, follows
        variable = Variable(name, tuple(dims), shape, REAL, (1.0,), sd.name, *roles)
        switch = f"{name}_on" if self._switched_by(term) else None
        basis = f"{name}_basis" if term.is_curve else None
        self.random[term] = RandomEffect(variable, sd, prior, view, bool(term.factors), state, switch, basis)

    def _place_levels(self, group: list[str], strata: dict[str, list], name: str) -> _Place:
        grid = self.grid
        if set(group) <= set(grid.dims):
            dims = {dim: labels for dim, labels in grid.dims.items() if dim in group or dim in strata}
            view = tuple(len(dims.get(dim, [0])) for dim in grid.dims)
            self._levels[name] = np.broadcast_to(np.arange(np.prod(view)).reshape(view), grid.shape).ravel()
            return dims, view
        level, count = codes(grid.frame, *group), grid.shape[-1] if strata else 1
        self._levels[name] = level * count + np.arange(len(level)) % count
        self.arrays[f"{name}_index"] = self._compact(self._levels[name].reshape(grid.shape))
        return self._labelled(group, name) | strata, None

    def _place_curves(self, term: Term, name: str) -> _Place:
        """Its levels are the curves' owners, such as sites. The index is into their years, laid end to end."""
        grid, owners, year = self.grid, list(term.group[:-1]), self.grid.frame["year"].to_numpy(int)
        basis = self.arrays[f"{name}_basis"] = self._basis(term)
        self.coords[f"{name}_curve"] = list(range(1, len(basis) + 1))
        self._levels[name] = codes(grid.frame, *owners)
        first = dict([*grid.dims.items()][:1])
        dims = first if owners == list(first) else self._labelled(owners, name) if owners else {}
        dims |= {f"{name}_curve": self.coords[f"{name}_curve"]}
        if "year" in grid.dims and owners in ([], ["site"]):
            return dims, tuple(len(labels) if dim in term.group else 1 for dim, labels in grid.dims.items())
        index = self._levels[name] * basis.shape[1] + year - year.min()
        self.arrays[f"{name}_index"] = self._compact(index.reshape(grid.shape))
        return dims, None

    def _labelled(self, group: list[str], name: str) -> dict[str, list]:
        labels = self.grid.frame[group].drop_duplicates().itertuples(index=False)
        self.coords[f"{name}_level"] = [":".join(map(str, row)) for row in labels]
        return {f"{name}_level": self.coords[f"{name}_level"]}


def _correlated(typical: Prior, spec: Submodel) -> Prior:
    default = parse_prior(spec.typical or "", spec.name)
    multiples = spec.multiples if typical == default else (1.0,) * len(spec.multiples)
    correlations = np.array(spec.correlations)
    if (widening := typical.arguments[1] / default.arguments[1]) > 1:
        steps = list(spec.small_steps)
        correlations[steps] = 1 - (1 - correlations[steps]) / widening**2
    return replace(typical, correlations=tuple(correlations.tolist()), multiples=multiples)
