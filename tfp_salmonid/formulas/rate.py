"""One submodel (formula, link and priors), which serves every rate of every model."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import ConfigError
from tfp_salmonid.formulas.columns import MEAN_USED, term_columns
from tfp_salmonid.formulas.dependence import Variation, covariates
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.nodes import prior_variable
from tfp_salmonid.formulas.parse import parse_formula
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.formulas.priors import POSITIVE, REAL, UNIT, Prior, Priors, parse_prior
from tfp_salmonid.formulas.submodel import Submodel, from_link
from tfp_salmonid.formulas.terms.effect import Effect
from tfp_salmonid.formulas.terms.random import Builder, NewCells, Random
from tfp_salmonid.formulas.terms.term import Term, unique
from tfp_salmonid.formulas.terms.uncertain import Uncertain
from tfp_salmonid.inference.density.problem import Variable

_DOMAINS = {"log": POSITIVE, "logit": UNIT, "identity": REAL}


def formula_terms(name: str, formula: str, candidates: Sequence[str]) -> tuple[list[Term], list[Term]]:
    """The terms that a rate always has, and those that screening may add."""
    fixed = parse_formula(formula, f"formulas.{name}")
    optional = unique([term for text in candidates for term in parse_formula(text, f"screen.{name}")])
    # The line under a smooth may be in the formula already.
    optional = [
        term
        for term in optional
        if term not in fixed or not any(other.word and other.covariate == term for other in optional)
    ]
    for term in optional:
        if term.key in {other.key for other in fixed}:
            raise ConfigError(f"screen.{name}: '{term.label}' is already in formulas.{name}. Keep it in one.")
    return fixed, optional


class Rate(Builder):
    """A rate's design on a grid: its `predictor`, the `arrays` that feed it, and labels for its variables.

    `added` are the terms that a default formula gained for these data, and `cautions` say what the formula lacks.
    Unless it `imputes`, a gap in a covariate takes the mean.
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
        imputes: bool = True,
    ) -> None:
        super().__init__(spec, grid, priors, notes, self._key)
        self.name, self.added, self.cautions = spec.name, list(added), list[str]()
        self.written = " + ".join([formula.strip(), *added])
        fixed, self.candidates = formula_terms(spec.name, formula, candidates)
        fixed = unique(fixed + [term for text in added for term in parse_formula(text, f"formulas.{spec.name}")])
        for term in fixed + self.candidates:
            grid.require(term, spec.state, self._key(term))
        by_stratum = {term.key for dim in self.strata for term in parse_formula(dim, "")}
        self.candidates = [term for term in self.candidates if term.key not in by_stratum]
        self.terms = [term for term in fixed if term.is_fixed and term.key not in by_stratum]
        every, said = self.terms + [term for term in self.candidates if term.is_fixed], list[str]()
        self.columns = [
            own for term in every for own in term_columns(term, every, grid, spec.state, self._key(term), said)
        ]
        self.random: dict[Random, Effect] = {}
        uncertain = list(Uncertain.needed(self, imputes))
        for term in (*fixed, *self.candidates, *uncertain):
            if isinstance(term, Random):
                self._add_random_effect(term)
        for term, part in self.random.items():
            # Data fix its sum with a finer effect, which must therefore give way to it.
            if part.variable.local and any({*part.variable.dims} < {*o.variable.dims} for o in self.random.values()):
                self.random[term] = replace(part, variable=replace(part.variable, leads=True))
        for note in said:
            if any(f"Covariate '{name}'" in note for term in uncertain for name in term.variables):
                note = note.replace(MEAN_USED, "where it enters in a straight line, it is estimated within the fit.")
            notes += [] if note in notes else [note]
        self.candidates = [term for term in self.candidates if term.is_fixed or term in self.random]
        typical = priors.get(f"typical_{spec.name}", spec.typical, _DOMAINS[spec.link]) if spec.typical else None
        if typical and typical.family == "lognormal" and spec.correlations:
            typical = _correlated(typical, spec)
        effect_priors = tuple(self._effect_prior(column.term) for column in self.columns)
        self.predictor = Predictor(
            spec.name,
            spec.link,
            len(grid.shape),
            prior_variable(f"typical_{spec.name}", typical, self.strata) if typical else None,
            typical,
            self._effect_variable(effect_priors),
            effect_priors,
            tuple(column.state for column in self.columns),
            tuple(self.random.values()),
        )
        self.arrays |= self.switches(())

    def formula(self, chosen: Collection[str] = ()) -> str:
        """The formula as it is fitted, with the chosen candidates."""
        written = (term for term in self.terms_on(chosen) if not isinstance(term, Random) or term.is_written)
        return " + ".join(["1", *(term.label for term in written)])

    def terms_on(self, chosen: Collection[str]) -> list[Term]:
        terms = [*self.terms, *(term for term in self.candidates if term.is_fixed), *self.random]
        return [term for term in terms if self._is_on(term, chosen)]

    def effects_on(self, chosen: Collection[str]) -> dict[Random, Effect]:
        return {term: effect for term, effect in self.random.items() if self._is_on(term, chosen)}

    def level_of(self, term: Random) -> np.ndarray:
        """Each cell's position in a random effect's flattened variable."""
        return self.levels[self.random[term].variable.name]

    def has(self, term: Random) -> bool:
        """Whether a random effect would add nothing to those that it has, against a covariate."""
        return term.adds_nothing(self) or any(other.allows_for(term, self) for other in self.random)

    def change_variable(self, term: Random, **changes: object) -> None:
        self.random[term] = replace(self.random[term], variable=replace(self.random[term].variable, **changes))  # type: ignore[arg-type]
        self.predictor = replace(self.predictor, random=tuple(self.random.values()))

    @property
    def written_size(self) -> int:
        """The number of variables, less those of the `added` terms, which count toward no limit."""
        added = [part for term, part in self.random.items() if term.label in self.added]
        return sum(v.size for v in self.predictor.variables) - sum(v.size for part in added for v in part.variables)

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

    def masked(self, is_informed: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays that silence each level of a random intercept in which no cell `is_informed`."""
        cells, found = (
            np.broadcast_to(is_informed, self.grid.shape).ravel(),
            Builder(self.spec, self.grid, self.priors, [], self.key),
        )
        for term, part in self.random.items():
            level = self.level_of(term)
            if term.is_intercept and not (applies := np.bincount(level, cells)[level] > 0).all():
                found.add_cells(f"{part.variable.name}_applies", applies * 1.0)
        return found.arrays

    def intercept_sd(self, values: Mapping[str, np.ndarray], data: Mapping[str, np.ndarray]) -> np.ndarray:
        """The sd of the sum of the random intercepts that are on."""
        variance = np.zeros_like(values[f"typical_{self.name}"])
        for term, part in self.random.items():
            if not part.has_slope and (not part.switch or data[part.switch]):
                sd = term.reported_sd(part, values)
                variance = variance + sd.reshape(*sd.shape, *[1] * (variance.ndim - sd.ndim)) ** 2
        return np.sqrt(variance)

    def varies_only_by(self, key: str) -> list[Term]:
        """The candidate covariates that have one value for each `key`, such as for each year."""
        cells = self.grid.frame[self.grid.observed]
        if key not in cells:
            return []
        groups = cells.groupby([key, *self.strata]).ngroup().to_numpy()
        first = np.unique(groups, return_index=True)[1]
        columns = [(column.term, column.rough(self.grid)[self.grid.observed]) for column in self.columns]
        return unique(
            [
                term
                for term, values in columns
                if term in self.candidates and np.ptp(values) and np.allclose(values, values[first][groups])
            ]
        )

    def anew(
        self, chosen: Collection[str], new: NewCells, only: Collection[Term] | None = None
    ) -> dict[str | None, np.ndarray]:
        """In new cells: the rate on its link scale, under None, and its slope in each of the model's own quantities.

        It may be of `only` some terms.
        """
        on = self.terms_on(chosen) if only is None else only
        shape = np.broadcast_shapes(
            (new.count, *[1] * (new.cells["year"].ndim - 1)), *(x.shape for x in new.cells.values())
        )
        parts, first = (
            [term.anew(self, effect, new) for term, effect in self.random.items() if term in on],
            np.zeros([1] * len(shape), int),
        )
        # A design matrix would hold every column for every draw, so each column is a slope of its own.
        for term in dict.fromkeys(column.term for column in self.columns if column.term in on):
            own = {at: column for at, column in enumerate(self.columns) if column.term == term}
            coded = next(iter(own.values())).coding(new.cells)
            for at, column in own.items():
                size = new.draws[f"{self.name}_effect"][:, [at]]
                effect, arrays = new.looked_up(f"column {at}", size, first, has_slope=True, state=column.state)
                parts.append((effect, arrays | {f"column {at}_slope": coded[column.label]}))
        names = [
            variable.name for variable in self.predictor.variables if variable.name in new.draws and not variable.scale
        ]
        arrays = {name: new.draws[name] for name in names} | self.switches(chosen)
        data = as_tensors(arrays | {name: array for _, own in parts for name, array in own.items()})
        effects = tuple(effect for effect, _ in parts)
        predictor = replace(self.predictor, rank=len(shape) - 1, effect=None, effect_states=(), random=effects)
        return {
            state: np.zeros(shape) + np.asarray(predictor.value(data, data, state))
            for state in (None, *predictor.states)
        }

    def along(
        self, chosen: Collection[str], values: Mapping[str, np.ndarray], probes: pd.DataFrame
    ) -> np.ndarray | float:
        """[draw, probe]: what the random terms add to the curve of a covariate."""
        return sum(term.along(self, effect, values, probes) for term, effect in self.effects_on(chosen).items())

    def _switched_by(self, term: Term) -> list[Term]:
        """A candidate switches itself, and takes its random slopes with it."""
        return [other for other in self.candidates if other.key in (term.key, term.covariate.key)]

    def _is_on(self, term: Term, chosen: Collection[str]) -> bool:
        if isinstance(term, Uncertain):
            return any(self._is_on(holder, chosen) for holder in term.holders(self))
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
            least = parse_prior(term.default_sd(self), "").quantile(0.3)
            values |= {variable.name: np.asarray(prior.quantile(0.5)) for variable, prior in part.parameters}
            means, spread = np.zeros(part.variable.size), np.zeros(part.sd.shape)
            if term.is_intercept and not part.switch:
                counts = np.bincount(level := self.level_of(term), observed, part.variable.size)
                means = np.bincount(level, left, part.variable.size) / np.maximum(counts, 1)
                left = left - means[level] * observed
                spread = np.sqrt(np.mean(means[counts > 0].reshape(-1, *part.sd.shape) ** 2, axis=0))
            values |= {part.sd.name: np.maximum(spread, least), part.variable.name: means.reshape(part.variable.shape)}
        return values

    def _key(self, term: Term) -> str:
        return f"{'screen' if term in self.candidates else 'formulas'}.{self.name}"

    def _effect_prior(self, term: Term) -> Prior:
        name = self.full_name(term.label)
        prior = self.priors.get(name, self.spec.effect, REAL, f"{self.name}_effect")
        if prior.family != "normal":
            raise ConfigError(f"priors: the effect {name} needs a normal prior, such as {self.spec.effect}.")
        return prior

    def _effect_variable(self, priors: tuple[Prior, ...]) -> Variable | None:
        if not self.columns:
            return None
        dim = f"{self.name}_term"
        self.coords[dim] = [self.full_name(column.label) for column in self.columns]
        self.add_cells(f"{self.name}_design", np.stack([column.values for column in self.columns], axis=-1))
        spread = tuple(prior.sd for prior in priors)
        return Variable(f"{self.name}_effect", (dim,), (len(priors),), REAL, spread)

    def _add_random_effect(self, term: Random) -> None:
        grid, key = self.grid, self._key(term)
        group = [name for name in term.group if name not in term.strata(self)]
        if set(group) & set(self.spec.state) or grid.frame.loc[grid.observed, group].isna().any(axis=None):
            raise ConfigError(f"{key}: the group of {term.label} needs a label for every survey. Supply them.")
        if term.adds_nothing(self) or any(other.stands_for(term, self) for other in self.random):
            return
        if (name := f"{self.name}_by_{term.suffix(self)}") in self.levels:
            raise ConfigError(f"{key}: {term.label} and another effect would both be '{name}'. Rename a column.")
        self.random[term] = term.build(self, is_switched=not self._is_on(term, ()))


def _correlated(typical: Prior, spec: Submodel) -> Prior:
    default = parse_prior(spec.typical or "", spec.name)
    multiples = spec.multiples if typical == default else (1.0,) * len(spec.multiples)
    correlations = np.array(spec.correlations)
    if (widening := typical.arguments[1] / default.arguments[1]) > 1:
        steps = list(spec.small_steps)
        correlations[steps] = 1 - (1 - correlations[steps]) / widening**2
    return replace(typical, correlations=tuple(correlations.tolist()), multiples=multiples)
