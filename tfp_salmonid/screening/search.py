"""Fit candidate sets by ADVI, score them, and recommend one."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.inference import advi
from tfp_salmonid.inference.target import Target
from tfp_salmonid.screening.candidates import Candidates, TermSet
from tfp_salmonid.screening.scores import Scores, integrated_scores

ALL_SUBSETS_UP_TO = 4
# Every set takes the same steps on the same draws, so that Monte Carlo error cancels between sets.
_STEPS = 3
_INFLUENTIAL_P_WAIC = 0.4


class Scored(NamedTuple):
    terms: TermSet
    elbo: float
    log_prior: float
    scores: Scores

    @property
    def evidence(self) -> float:
        return self.elbo + self.log_prior


class Screen:
    """`full` is the ADVI fit with every candidate switched on. Each set starts from it."""

    def __init__(
        self, target: Target, candidates: Candidates, full: advi.Gaussian, groups: np.ndarray, seed: int
    ) -> None:
        self._target, self._candidates, self._full, self._groups, self._seed = target, candidates, full, groups, seed
        self._constant = target.log_constant(full.mean, full.warp)
        self.scored: dict[TermSet, Scored] = {}

    def fit(self, terms: TermSet) -> tuple[Target, advi.State]:
        target = self._target.with_data(self._candidates.masks(terms))
        off, prior_mean = self._switched_off(terms)
        full, layout = self._full, target.layout
        # The full fit given that these effects are zero. They then keep their priors, which cost the ELBO nothing.
        rows = full.whitener.pull_back(
            np.eye(layout.shared, layout.size, layout.size - layout.shared)[off[-layout.shared :]]
        )
        mean = full.draw(-np.linalg.solve(rows @ rows.T, full.mean[off])[None] @ rows)[0]
        precision = full.precision.detached(off, layout.prior_sd(mean) ** -2)
        start = advi.gaussian(target, np.where(off, prior_mean, mean), precision, full.warp)
        return target, advi.refine(target, start, self._seed)

    def score(self, terms: TermSet) -> Scored:
        target, state = self.fit(terms)
        size, count = target.layout.size, len(self._candidates.names)
        noise = advi.paired_noise([self._seed, 0, 2], 256 if target.is_small else 64, size)
        bound = float(advi.elbo(target, state.gaussian, noise).mean()) + self._constant
        # Every size of set is equally probable beforehand, so a long list of candidates buys no lucky winners.
        log_prior = -math.log((count + 1) * math.comb(count, len(terms)))
        self.scored[terms] = Scored(terms, bound, log_prior, integrated_scores(target, state.gaussian, self._groups))
        return self.scored[terms]

    def search(self, watch: Callable[[Scored], None]) -> None:
        """All subsets of a few candidates. With more, climb from the terms that stand out in the full fit."""
        names = self._candidates.names

        def visit(sets: list[TermSet]) -> None:
            for terms in sets:
                if terms not in self.scored and self._candidates.allows(terms):
                    watch(self.score(terms))

        if len(names) <= ALL_SUBSETS_UP_TO:
            visit([frozenset(terms) for size in range(len(names) + 1) for terms in itertools.combinations(names, size)])
            return
        z = np.abs(self._full.mean) / np.sqrt(self._full.whitener.variances())
        clear = frozenset(name for name in names if z[self._switched_off(frozenset(names) - {name})[0]].max() > 2.5)
        visit([frozenset(), frozenset(names), clear])
        leader = None
        while (best := max(self.scored.values(), key=lambda scored: scored.evidence).terms) != leader:
            leader = best
            visit([leader ^ {name} for name in names])

    def _switched_off(self, terms: TermSet) -> tuple[np.ndarray, np.ndarray]:
        layout = self._target.layout
        off, prior_mean = np.zeros(layout.size, bool), np.zeros(layout.size)
        for rate in self._candidates.rates.values():
            if rate.predictor.effect:
                index = layout.index[rate.predictor.effect.name]
                off[index] = rate.mask(terms) == 0
                prior_mean[index] = [prior.arguments[0] for prior in rate.predictor.effect_priors]
        return off, prior_mean


def rank(sets: list[Scored], candidates: Candidates) -> tuple[pd.DataFrame, TermSet]:
    """Recommend the set with most evidence among those within two standard errors of the best LOO."""
    table = pd.DataFrame(
        {
            "terms": [candidates.label(scored.terms) for scored in sets],
            "elpd_loo": [scored.scores.loo.sum() for scored in sets],
            "elpd_waic": [scored.scores.waic.sum() for scored in sets],
            "elbo": [scored.elbo for scored in sets],
            "log_prior": [scored.log_prior for scored in sets],
            "reliable": [scored.scores.settled and np.isfinite(scored.elbo) for scored in sets],
            "influential_groups": [int(np.sum(scored.scores.p_waic > _INFLUENTIAL_P_WAIC)) for scored in sets],
        }
    )
    trusted = table["reliable"] | ~table["reliable"].any()
    best = sets[int(np.argmax(table["elpd_loo"].where(trusted).fillna(-np.inf)))].scores.loo
    differences = np.array([scored.scores.loo - best for scored in sets])
    table.insert(2, "elpd_diff", differences.sum(axis=1))
    table.insert(3, "diff_se", differences.std(axis=1, ddof=min(1, len(best) - 1)) * np.sqrt(len(best)))
    evidence = (table["elbo"] + table["log_prior"]).fillna(-np.inf)
    ruled_out = trusted & (table["elpd_diff"] < -2 * table["diff_se"])
    chosen = int(np.argmax(evidence.where(~ruled_out, -np.inf)))
    table.insert(7, "recommended", table.index == chosen)
    return table.sort_values("elpd_loo", ascending=False, ignore_index=True), sets[chosen].terms
