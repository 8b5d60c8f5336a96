"""A Poisson mixed model of the numbers in each survey, which gives the density at every site in every year.

    N[h] ~ Poisson(area[h] exp(d[site, year] + season(day[h]) + visit[h]))
    d[s, y] = a line for all + a line for the region + impacts + AR(1) years for all + AR(1) years for the region
              + the site's level + AR(1) years for the site + independent noise

It is fitted to the numbers that a model has already estimated, so it serves any model and any formula. Given the sds it
is close to normal (Breslow and Clayton 1993), and is drawn by conditioning draws from its prior.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse, special
from scipy.sparse.linalg import splu

from tfp_salmonid.status.plan import Plan

# Past this many years of regions, the smaller regions have only their lines.
_MOST_COLUMNS = 4000
# Prior sds, on the log scale: of the level, of a yearly slope, of an impact, of a covariate, and of the powers of the
# date in seasons of 90 days.
_LEVEL, _SLOPE, _IMPACT, _COVARIATE, _SEASON = 10.0, 0.15, 1.5, 0.15, (0.7, 0.35, 0.2)
_MOST_PERSISTENT, _PRIOR_SD, _STEP = 0.95, 0.8, 0.05
_NOTHING, _KNOWN_DRAWS = np.zeros((1, 1, 1)), 12


class Variation(NamedTuple):
    """The sds, on the log scale, and the correlations of one year with the next."""

    site: float = 0.7
    year: float = 0.25
    region_year: float = 0.15
    site_year: float = 0.25
    noise: float = 0.25
    visit: float = 0.15
    year_correlation: float = 0.35
    site_correlation: float = 0.6
    # The sd of regions' levels over that of sites', and the sd of their yearly slopes.
    region: float = 0.7
    region_trend: float = 0.05

    @classmethod
    def at(cls, x: np.ndarray) -> "Variation":
        """At 0, the priors' medians. Those past the end of `x` stay there."""
        usual = np.array(cls())
        found = usual * np.exp(np.pad(x, (0, len(usual) - len(x))))
        found[6:8] = _MOST_PERSISTENT * special.expit(special.logit(usual[6:8] / _MOST_PERSISTENT) + 1.5 * x[6:8])
        return cls(*found)


def persistence(correlation: float, years: int) -> np.ndarray:
    return linalg.toeplitz(correlation ** np.arange(years))


class Layout:
    """The columns of the effects that sites share, by cell of [site, year] and by each of the `kept` surveys.

    Each is one of the `features` of a place times a series of years. Those are its regions, impacts and `covariates`.
    """

    def __init__(
        self, plan: Plan, kept: np.ndarray, covariates: np.ndarray | None = None, estimates_regions: bool = False
    ) -> None:
        self.shape = sites, years = len(plan.sites), len(plan.years)
        self.site, self.year = plan.site[kept], plan.year[kept]
        self.cell = self.site * years + self.year
        self.has_repeats = len(set(self.cell)) < len(self.cell)
        masks = [*plan.regions.values(), *(each.sites for each in plan.impacts)]
        self.features = np.column_stack([*masks, *(() if covariates is None else covariates.T)]).astype(float)
        regions = [at for at, own in enumerate(plan.regions.values()) if not own.all()]
        impacts = range(len(plan.regions), len(masks))
        self.estimated = len(Variation._fields) - (0 if estimates_regions and regions else 2)
        # Sites that are named together probably share their good and bad years.
        groups = {masks[at].tobytes(): at for at in (*impacts, *regions) if 1 < masks[at].sum() < sites}
        groups_kept = sorted(groups.values(), key=lambda at: -masks[at].sum())[: _MOST_COLUMNS // years]
        time, always = np.arange(years) - self.year.mean(), np.ones(years)
        lines: list[tuple] = [
            (at, np.arange(years) >= each.start, _IMPACT) for at, each in zip(impacts, plan.impacts, strict=True)
        ]
        lines += [(0, always, _LEVEL), (0, time, _SLOPE)]
        lines += [(at, always, _COVARIATE) for at in range(len(masks), self.features.shape[1])]
        self.sds = np.array([*_SEASON, *(sd for *_, sd in lines)])
        self.impacts = len(_SEASON) + np.arange(len(plan.impacts))
        self.regions, self.groups = len(regions), len(groups_kept)
        pairs = [(at, own[:, None]) for at, own, _ in lines] + [
            (at, own[:, None]) for own in (time, always) for at in regions
        ]
        pairs += [(at, np.eye(years)) for at in (0, *groups_kept)]
        each = np.eye(self.features.shape[1])
        columns = [sparse.kron(each[:, [at]], by_year * 1.0, "csr") for at, by_year in pairs]
        self.of_features = sparse.hstack([sparse.csr_matrix((len(each) * years, len(_SEASON))), *columns], "csr")
        self.of_cells = sparse.kron(sparse.csr_matrix(self.features), sparse.eye(years), "csr") @ self.of_features
        # Cells are for the usual day of survey.
        day = plan.abundances.surveys["day"].to_numpy(float)[kept]
        self._season = ((day - np.median(day))[:, None] / 90) ** np.arange(1, len(_SEASON) + 1)
        self.of_surveys = sparse.hstack(
            [sparse.csr_matrix(self._season), self.of_cells[self.cell, len(_SEASON) :]], "csr"
        )
        # Sites with equally many surveys have their covariances inverted together.
        by_site = list(pd.Series(self.site).groupby(self.site).indices.values())
        self.batches = [
            np.array([own for own in by_site if len(own) == size]) for size in sorted(set(map(len, by_site)))
        ]
        self.pairs = tuple(
            np.concatenate(
                [np.broadcast_to(np.expand_dims(own, axis), (*own.shape, own.shape[1])).ravel() for own in self.batches]
            )
            for axis in (2, 1)
        )

    def season(self, shared: np.ndarray) -> np.ndarray:
        """[survey, draw]: what its date adds."""
        return self._season @ shared[: len(_SEASON)]

    def at_surveys(self, by_cell: np.ndarray) -> np.ndarray:
        """From [site, year or 1, ...]."""
        return by_cell[self.site, self.year.clip(max=by_cell.shape[1] - 1)]


class Normal:
    """The model given its sds, for log densities with these variances of `counting`."""

    def __init__(self, layout: Layout, variation: Variation, counting: np.ndarray) -> None:
        self.layout, years, sds = layout, layout.shape[1], variation
        self.visit = sds.visit**2 if layout.has_repeats else 0.0
        self.error = counting + self.visit
        self.of_site = (
            sds.site**2 + sds.site_year**2 * persistence(sds.site_correlation, years) + sds.noise**2 * np.eye(years)
        )
        year = layout.year
        blocks = [
            self.of_site[year[own][:, :, None], year[own][:, None]] + self.error[own][..., None] * np.eye(own.shape[1])
            for own in layout.batches
        ]
        inverses = np.concatenate([np.linalg.inv(block).ravel() for block in blocks])
        self._within = sparse.csr_matrix((inverses, layout.pairs))
        self._weighted = self._within @ layout.of_surveys
        self._single = np.append(layout.sds, np.repeat([sds.region_trend, sds.region * sds.site], layout.regions))
        self._scales = np.array([sds.year, *[sds.region_year] * layout.groups])
        runs = persistence(sds.year_correlation, years)
        self._root = np.linalg.cholesky(runs)
        # The inverse of an AR(1)'s correlations has three diagonals.
        inverse = np.linalg.inv(runs)
        diagonal = np.append(self._single**-2, np.outer(self._scales**-2, inverse.diagonal()))
        beside = np.append(0 * self._single, np.outer(self._scales**-2, np.append(inverse.diagonal(1), 0)))
        bands = sparse.dia_array(([beside, diagonal, np.roll(beside, 1)], [-1, 0, 1]), (len(diagonal),) * 2)
        precision = layout.of_surveys.T @ self._weighted + bands
        self._factor = splu(precision.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        prior = np.log(self._single).sum() + np.log(np.outer(self._scales, np.diag(self._root))).sum()
        within = sum(np.linalg.slogdet(block)[1].sum() for block in blocks)
        self.log_determinant = within + 2 * prior + np.log(self._factor.U.diagonal()).sum()

    def solve(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared effects that it implies, and itself times the inverse of the surveys' covariance."""
        shared = self._factor.solve(self._weighted.T @ residual)
        return shared, self._within @ residual - self._weighted @ shared

    @cached_property
    def left_out_variance(self) -> np.ndarray:
        """Of each survey, given all the others."""
        covariance = self._factor.solve(np.eye(self._weighted.shape[1]))
        rows = (self._weighted[first : first + 2000] for first in range(0, len(self.error), 2000))
        shared = np.concatenate([np.asarray(part.multiply(part @ covariance).sum(axis=1))[:, 0] for part in rows])
        return 1 / (self._within.diagonal() - shared)

    def draw(self, seen: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Log density by [cell, draw] and the shared effects by [column, draw], given `seen` [survey, draw]."""
        layout, count = self.layout, seen.shape[1]
        series = (
            self._scales[:, None, None] * self._root @ rng.standard_normal((len(self._scales), layout.shape[1], count))
        )
        shared = np.vstack([self._single[:, None] * rng.standard_normal((len(self._single), count)), *series])
        own = np.linalg.cholesky(self.of_site) @ rng.standard_normal((*layout.shape, count))
        errors = np.sqrt(self.error)[:, None] * rng.standard_normal(seen.shape)
        change, weights = self.solve(seen - layout.of_surveys @ shared - own[layout.site, layout.year] - errors)
        by_cell = np.zeros_like(own)
        np.add.at(by_cell, (layout.site, layout.year), weights)
        own += self.of_site @ by_cell
        return layout.of_cells @ (shared + change) + own.reshape(-1, count), shared + change


class MixedModel:
    """Fitted to the mean `numbers` in surveys of this `area`, beyond what is `known` [site, year or 1, draw]."""

    def __init__(
        self,
        layout: Layout,
        numbers: np.ndarray,
        area: np.ndarray,
        rng: np.random.Generator,
        known: np.ndarray = _NOTHING,
    ) -> None:
        self.layout, self._numbers = layout, numbers
        by_survey = layout.at_surveys(np.broadcast_to(known, (layout.shape[0], *known.shape[1:]))).astype(float)
        self._known = by_survey.mean(axis=1)
        # The sds must explain what any one draw leaves, which is more than their mean leaves.
        self._doubts = by_survey[:, :: -(-by_survey.shape[1] // _KNOWN_DRAWS)] - self._known[:, None]
        self.level = np.mean(np.log((numbers + 0.5) / area) - self._known)
        self._offset, self._mode = np.log(area) + self.level + self._known, np.zeros(layout.estimated)
        self._linearise(np.log(numbers + 0.5))
        for steps in (2, 12):
            limits: dict = {"bounds": [(-4, 3)] * len(self._mode), "options": {"maxiter": steps, "gtol": 0.2}}
            self._mode = optimize.minimize(self._loss, self._mode, method="L-BFGS-B", **limits).x
            for _ in range(6):
                weights = Normal(layout, self.variation, self._counting).solve(self._seen)[1]
                fitted = self._seen - weights * self._counting + self._offset
                self._linearise(np.minimum(fitted, 1 - np.log(self._counting)))
        self._excess = self._skew(Normal(layout, self.variation, self._counting), rng)

    @property
    def variation(self) -> Variation:
        return Variation.at(self._mode)

    @property
    def counting(self) -> float:
        """The usual variance, on the log scale, that comes of counting whole fish."""
        return float(np.median(self._counting))

    def likely_variations(self, count: int, rng: np.random.Generator) -> list[Variation]:
        """In opposite pairs, from the normal approximation to their posterior."""
        steps, base = _STEP * np.eye(len(self._mode)), self._loss(self._mode)
        once = np.array([self._loss(self._mode + step) for step in steps])
        twice = np.zeros_like(steps)
        for i, j in zip(*np.triu_indices(len(steps)), strict=True):
            twice[i, j] = twice[j, i] = self._loss(self._mode + steps[i] + steps[j])
        scales, axes = np.linalg.eigh((twice - once - once[:, None] + base) / _STEP**2)
        moves = rng.standard_normal((-(-count // 2), len(steps))) / np.sqrt(scales.clip(_PRIOR_SD**-2)) @ axes.T
        return [Variation.at(self._mode + sign * move) for move in moves for sign in (1, -1)][:count]

    def given(self, variation: Variation) -> Normal:
        return Normal(self.layout, variation, self._counting)

    def draw(
        self, normal: Normal, numbers: np.ndarray, rng: np.random.Generator, known: np.ndarray = _NOTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Density by [site, year, draw], and the shared effects, for draws of `numbers` [survey, draw]."""
        layout, known = self.layout, np.broadcast_to(known, (self.layout.shape[0], *known.shape[1:]))
        doubt = (
            np.log((numbers + 0.5) / (self._numbers[:, None] + 0.5)) - layout.at_surveys(known) + self._known[:, None]
        )
        cells, shared = normal.draw(self._seen[:, None] + doubt, rng)
        return np.exp((cells + self.level - self._excess[:, None]).reshape(*layout.shape, -1) + known), shared

    def _linearise(self, log_mean: np.ndarray) -> None:
        self._counting = np.exp(-log_mean.clip(-9))
        self._seen = log_mean - self._offset + self._numbers * self._counting - 1

    def _loss(self, x: np.ndarray) -> float:
        normal = self.given(Variation.at(x))
        left = self._seen[:, None] - self._doubts
        squares = np.sum(left * normal.solve(left)[1]) / left.shape[1]
        return float(normal.log_determinant + squares + x @ x / _PRIOR_SD**2) / 2

    def _skew(self, normal: Normal, rng: np.random.Generator) -> np.ndarray:
        """By cell, what a lognormal would add to the log of its mean, beyond what the surveys bear out.

        Real densities crash more often than they boom. Uncorrected, the index would rise when fewer sites are fished.
        """
        layout, left_out = self.layout, normal.left_out_variance
        mean, variance = self._seen - normal.solve(self._seen)[1] * left_out, left_out - self._counting
        is_judged = pd.Series(layout.year).groupby(layout.site).transform("nunique").to_numpy() > 1
        total, share = np.sum((self._numbers * np.exp(-self._offset))[is_judged]), np.linspace(-0.5, 1.5, 81)
        expected = np.exp(mean[is_judged] + share[:, None] * variance[is_judged].clip(0) / 2).sum(axis=1)
        # Few surveys cannot overturn the lognormal.
        borne_out = 1 + (share[np.abs(expected - total).argmin()] - 1) * is_judged.sum() / (is_judged.sum() + 30)
        spread = np.mean([normal.draw(np.zeros((len(mean), 50)), rng)[0] ** 2 for _ in range(4)], axis=(0, 2))
        # Where fish were counted, the mode of the normal approximation is already near the mean.
        is_fished = np.bincount(layout.cell, minlength=len(spread)) > 0
        return (1 - np.where(is_fished, 0, borne_out)) * spread / 2 - normal.visit / 2
