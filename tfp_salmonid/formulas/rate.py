"""One submodel (formula, link and priors), which serves every rate of every model."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tfp_salmonid.config import ConfigError
from tfp_salmonid.formulas.columns import Column, Grid, term_columns
from tfp_salmonid.formulas.parse import Term, parse_formula, unique
from tfp_salmonid.formulas.priors import POSITIVE, REAL, UNIT, Prior, Priors, parse_prior
from tfp_salmonid.inference.problem import Variable

Link = Literal["log", "logit", "identity"]
_DOMAINS = {"log": POSITIVE, "logit": UNIT, "identity": REAL}


@dataclass(frozen=True)
class RateSpec:
    """What a model declares about a rate: its default formula and priors."""

    name: str
    formula: str
    link: Link
    typical: str
    effect: str
    sd: str
    # The intercept and random effects of a stratified rate differ along the grid's last dimension.
    stratified: bool = False
    state: tuple[str, ...] = ()


@dataclass(frozen=True)
class RandomEffect:
    variable: Variable
    sd: Variable
    prior: Prior
    # The shape that broadcasts it over the grid; None if it is looked up by an index array.
    view: tuple[int, ...] | None
    has_slope: bool


@dataclass(frozen=True)
class Predictor:
    """All that a rate's graph depends on. It holds no data, so equal predictors share compiled code."""

    name: str
    link: Link
    rank: int
    typical: Variable
    typical_prior: Prior
    effect: Variable | None
    effect_priors: tuple[Prior, ...]
    effect_states: tuple[str | None, ...]
    random: tuple[RandomEffect, ...]

    @property
    def variables(self) -> list[Variable]:
        fixed = [self.typical, self.effect] if self.effect else [self.typical]
        return fixed + [variable for part in self.random for variable in (part.sd, part.variable)]


def prior_variable(name: str, prior: Prior, dims: Mapping[str, Sequence] | None = None) -> Variable:
    sizes = {dim: len(labels) for dim, labels in (dims or {}).items()}
    return Variable(name, tuple(sizes), tuple(sizes.values()), prior.support, (prior.spread,))


def formula_terms(name: str, formula: str, candidates: Sequence[str]) -> tuple[list[Term], list[Term]]:
    """The terms that a rate always has, and those that screening may add."""
    fixed = parse_formula(formula, f"formulas.{name}")
    optional = unique([term for text in candidates for term in parse_formula(text, f"screen.{name}")])
    for term in optional:
        if term.group:
            raise ConfigError(f"screen.{name}: {term.label} is a random effect. Move it to formulas.{name}.")
        if term.key in {other.key for other in fixed}:
            raise ConfigError(f"screen.{name}: '{term.label}' is already in formulas.{name}. Keep it in one.")
    return fixed, optional


class Rate:
    """A rate's design on a grid: its `predictor`, the `arrays` that feed it, and labels for its variables."""

    def __init__(
        self, spec: RateSpec, formula: str, candidates: Sequence[str], grid: Grid, priors: Priors, notes: list[str]
    ) -> None:
        self.name, self.spec, self.grid = spec.name, spec, grid
        self.arrays: dict[str, np.ndarray] = {}
        self.coords: dict[str, list] = {}
        self._strata = dict([*grid.dims.items()][-1:]) if spec.stratified else {}
        self._levels: dict[str, np.ndarray] = {}
        fixed, self.candidates = formula_terms(spec.name, formula, candidates)
        for term in fixed + self.candidates:
            grid.require(term, spec.state, self._key(term))
        by_stratum = {term.key for dim in self._strata for term in parse_formula(dim, "")}
        self.candidates = [term for term in self.candidates if term.key not in by_stratum]
        self.terms = [term for term in fixed if not term.group and term.key not in by_stratum]
        every = self.terms + self.candidates
        self.columns: list[Column] = [
            column for term in every for column in term_columns(term, every, grid, spec.state, self._key(term), notes)
        ]
        self.random_terms: list[Term] = []
        random = [self._random_effect(term, priors, notes) for term in fixed if term.group]
        typical = priors.get(f"typical_{spec.name}", spec.typical, _DOMAINS[spec.link])
        effect_priors = tuple(self._effect_prior(column, priors) for column in self.columns)
        self.predictor = Predictor(
            spec.name,
            spec.link,
            len(grid.shape),
            prior_variable(f"typical_{spec.name}", typical, self._strata),
            typical,
            self._effect_variable(effect_priors),
            effect_priors,
            tuple(column.state for column in self.columns),
            tuple(part for part in random if part),
        )

    def formula(self, chosen: Collection[str] = ()) -> str:
        """The formula as it is fitted, with the chosen candidates."""
        terms = self.terms + [term for term in self.candidates if self.full_name(term.label) in chosen]
        return " + ".join(["1", *(term.label for term in terms + self.random_terms)])

    def full_name(self, label: str) -> str:
        return f"{self.name}:{label}"

    def mask(self, chosen: Collection[str]) -> np.ndarray:
        """1 for each column that is in the formula or among the chosen candidates."""
        return np.array([c.term in self.terms or self.full_name(c.term.label) in chosen for c in self.columns], float)

    def start(self, cells: np.ndarray | float) -> dict[str, np.ndarray]:
        """Values that roughly give `cells`, on the link scale, by fitting one term after another."""
        observed = self.grid.observed
        left = np.broadcast_to(cells, self.grid.shape).ravel().astype(float)
        typical = self.predictor.typical
        centre = left[observed].reshape(-1, *typical.shape).mean(axis=0)
        left = np.where(observed, left - np.broadcast_to(centre, self.grid.shape).ravel(), 0.0)
        natural = {"log": np.exp(centre), "logit": 1 / (1 + np.exp(-centre)), "identity": centre}
        values = {typical.name: natural[self.spec.link]}
        if self.predictor.effect:
            values[self.predictor.effect.name] = np.zeros(len(self.columns))
        for part in self.predictor.random:
            level = self._levels[part.variable.name]
            counts = np.bincount(level, observed, part.variable.size)
            means = np.bincount(level, left, part.variable.size) / np.maximum(counts, 1) * (not part.has_slope)
            left = left - means[level] * observed
            spread = np.sqrt(np.mean(means[counts > 0].reshape(-1, *part.sd.shape) ** 2, axis=0))
            values[part.sd.name] = np.maximum(spread, parse_prior(self.spec.sd, "").quantile(0.3))
            values[part.variable.name] = means.reshape(part.variable.shape)
        return values

    def _key(self, term: Term) -> str:
        return f"{'screen' if term in self.candidates else 'formulas'}.{self.name}"

    def _effect_prior(self, column: Column, priors: Priors) -> Prior:
        name = self.full_name(column.term.label)
        prior = priors.get(name, self.spec.effect, REAL, general=f"{self.name}_effect")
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
        self.arrays[f"{self.name}_mask"] = self.mask(())
        spread = tuple(prior.spread for prior in priors)
        return Variable(f"{self.name}_effect", (dim,), (len(priors),), REAL, spread)

    def _compact(self, array: np.ndarray) -> np.ndarray:
        """Cut to length 1 each axis of the grid along which nothing changes."""
        for axis in range(len(self.grid.shape)):
            first = array.take([0], axis=axis)
            array = first if (array == first).all() else array
        return array

    def _random_effect(self, term: Term, priors: Priors, notes: list[str]) -> RandomEffect | None:
        grid, key = self.grid, self._key(term)
        group = [name for name in term.group if name not in self._strata]
        if set(group) & set(self.spec.state) or grid.frame.loc[grid.observed, group].isna().any(axis=None):
            raise ConfigError(f"{key}: the group of {term.label} needs a label for every survey. Supply them.")
        # An effect with one level is the intercept, and two effects with the same levels are one.
        level = self._codes(group)
        repeated = any(
            other.factors == term.factors
            and np.array_equal(level, self._codes([name for name in other.group if name not in self._strata]))
            for other in self.random_terms
        )
        if not level.any() or repeated:
            return None
        words = [*group, *(factor.label for factor in term.factors)]
        suffix = re.sub(r"\W+", "_", "_".join(words), flags=re.ASCII).strip("_")
        name = f"{self.name}_by_{suffix}"
        if name in self._levels:
            raise ConfigError(f"{key}: {term.label} and another effect would both be '{name}'. Rename a column.")
        view = None
        if set(group) <= set(grid.dims):
            dims = {dim: labels for dim, labels in grid.dims.items() if dim in group or dim in self._strata}
            view = tuple(len(dims.get(dim, [0])) for dim in grid.dims)
            self._levels[name] = np.broadcast_to(np.arange(np.prod(view)).reshape(view), grid.shape).ravel()
        else:
            labels = grid.frame[group].drop_duplicates().itertuples(index=False)
            self.coords[f"{name}_level"] = [":".join(map(str, row)) for row in labels]
            dims = {f"{name}_level": self.coords[f"{name}_level"]} | self._strata
            strata = grid.shape[-1] if self._strata else 1
            self._levels[name] = level * strata + np.arange(len(level)) % strata
            self.arrays[f"{name}_index"] = self._compact(self._levels[name].reshape(grid.shape))
        if term.factors:
            columns = term_columns(term, [], grid, self.spec.state, key, notes)
            if len(columns) > 1:
                raise ConfigError(f"{key}: the slope in {term.label} must be a single numeric covariate.")
            self.arrays[f"{name}_slope"] = self._compact(columns[0].values.reshape(grid.shape))
        prior = priors.get(f"{self.name}_sd_{suffix}", self.spec.sd, POSITIVE, general=f"{self.name}_sd")
        sd = prior_variable(f"{self.name}_sd_{suffix}", prior, self._strata)
        shape = tuple(len(labels) for labels in dims.values())
        local = next(iter(dims)) == next(iter(grid.dims))
        self.random_terms.append(term)
        variable = Variable(name, tuple(dims), shape, REAL, local=local, scale=sd.name)
        return RandomEffect(variable, sd, prior, view, bool(term.factors))

    def _codes(self, group: list[str]) -> np.ndarray:
        if not group:
            return np.zeros(len(self.grid.frame), int)
        return self.grid.frame.groupby(group, sort=False, dropna=False).ngroup().to_numpy()
