"""Scored sets to a table, a recommendation with its reason, and each term's support."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tfp_salmonid.errors import FitError, listing
from tfp_salmonid.screening.candidates import ENOUGH_GROUPS, Candidates, TermSet
from tfp_salmonid.screening.scores import Scores

_INFLUENTIAL_P_WAIC = 0.4
# Odds of under 3 to 1 are barely worth a mention (Kass and Raftery 1995).
_CLOSE_ODDS = 3.0
# Below this, a difference in LOO is negligible and its standard error unreliable (Sivula et al. 2025).
_SMALL_GAP = 4.0


class Scored(NamedTuple):
    """`effects` holds each coefficient's term, label, mean and sd. `folds` are K-fold scores, where there are any."""

    terms: TermSet
    log_prior: float
    elbo: float = np.nan
    scores: Scores | None = None
    effects: tuple[tuple[str, str, float, float], ...] = ()
    folds: np.ndarray | None = None
    failure: str = ""

    @property
    def evidence(self) -> float:
        return -np.inf if self.failure else self.elbo + self.log_prior

    def merit(self, criterion: str) -> float:
        if criterion == "evidence" or self.scores is None:
            return self.evidence
        return float(np.nan_to_num(getattr(self.scores, criterion).sum(), nan=-np.inf))

    @property
    def reliable(self) -> bool:
        return self.scores is not None and self.scores.settled


def behind_best(pointwise: dict[TermSet, np.ndarray], among: Collection[TermSet]) -> dict[TermSet, tuple[float, float]]:
    """Each set's score less that of the best `among` some, with the standard error of the difference."""
    best = pointwise[max(among, key=lambda terms: np.nan_to_num(pointwise[terms].sum(), nan=-np.inf))]
    spread = min(1, len(best) - 1)
    return {
        terms: (float((values - best).sum()), float((values - best).std(ddof=spread) * np.sqrt(len(best))))
        for terms, values in pointwise.items()
    }


def is_clearly_behind(gap: float, error: float, groups: int) -> bool:
    """Among few groups, the best of many sets fits them all by chance, and so leads with a small standard error."""
    return groups >= ENOUGH_GROUPS and gap < -max(2 * error, _SMALL_GAP)


def stacking_weights(pointwise: np.ndarray) -> np.ndarray:
    """The mixture of sets [set, group] that best predicts left-out groups (Yao et al. 2018), by EM."""
    density, weights = np.exp(pointwise - pointwise.max(axis=0)), np.full(len(pointwise), 1 / len(pointwise))
    for _ in range(5000):
        gain = (density / (weights @ density)).mean(axis=1)
        weights = weights * gain
        if gain.max() < 1 + 1e-5:
            break
    return weights


class Ranking:
    """By default the recommended set has the most evidence among those that do not predict clearly worse than the best.

    By the criterion "loo" or "waic", it has the best such score among the sets whose scores are reliable.
    Once placebos have removed terms from that set, what is `left` of it is recommended.
    """

    def __init__(self, sets: Collection[Scored], candidates: Candidates, left: TermSet | None = None) -> None:
        self._is_pruned = left is not None
        self._candidates, self._criterion = candidates, candidates.search.criterion
        # A cluster returns sets in any order.
        self.sets = sorted(sets, key=lambda scored: (-scored.merit(self._criterion), candidates.label(scored.terms)))
        self._loo = {scored.terms: scored.scores.loo for scored in self.sets if scored.scores}
        if not self._loo:
            raise FitError(f"No candidate set could be fitted: {self.sets[0].failure}")
        trusted = [scored.terms for scored in self.sets if scored.reliable]
        self._loo_gap = behind_best(self._loo, trusted or self._loo)
        folds = {scored.terms: scored.folds for scored in self.sets if scored.folds is not None}
        self._fold_gap = behind_best(folds, folds) if folds else {}
        gaps = self._fold_gap | {terms: self._loo_gap[terms] for terms in trusted}
        self._groups = len(next(iter(self._loo.values())))
        behind = {terms for terms, (gap, error) in gaps.items() if is_clearly_behind(gap, error, self._groups)}
        if self._criterion != "evidence":
            behind = set(self._loo) - set(trusted or self._loo)
        self.eligible = [scored for scored in self.sets if scored.scores and scored.terms not in behind] or self.sets
        if left is not None:
            within = [scored for scored in self.sets if scored.scores and scored.terms <= left]
            if not within:
                raise FitError(f"The set that beat its placebos, {candidates.label(left)}, could not be fitted.")
            self.eligible = sorted(within, key=lambda scored: scored.terms != left)
        self.chosen = self.eligible[0]
        self._probability = special.softmax([scored.evidence for scored in self.sets])

    def table(self) -> pd.DataFrame:
        finite = {terms: values for terms, values in self._loo.items() if np.isfinite(values).all()}
        weights = dict(zip(finite, stacking_weights(np.array(list(finite.values()))), strict=True)) if finite else {}
        rows, unknown = [], (np.nan, np.nan)
        for scored, probability in zip(self.sets, self._probability, strict=True):
            scores, terms = scored.scores, scored.terms
            row = {"terms": self._candidates.label(terms), "elpd_loo": scores.loo.sum() if scores else np.nan}
            row |= dict(zip(("elpd_diff", "diff_se"), self._loo_gap.get(terms, unknown), strict=True))
            row |= {
                "elpd_waic": scores.waic.sum() if scores else np.nan,
                "elbo": scored.elbo,
                "log_prior": scored.log_prior,
                "recommended": scored is self.chosen,
                "reliable": scored.reliable,
                "influential_groups": int(np.sum(scores.p_waic > _INFLUENTIAL_P_WAIC)) if scores else 0,
                "probability": probability,
                "stacking_weight": round(weights.get(terms, np.nan), 4),
                "status": f"failed: {scored.failure}" if scored.failure else "ok",
            }
            if self._fold_gap:
                row["elpd_kfold"] = np.nan if scored.folds is None else scored.folds.sum()
                row |= dict(zip(("kfold_diff", "kfold_se"), self._fold_gap.get(terms, unknown), strict=True))
            rows.append(row)
        return pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, kind="stable", ignore_index=True)

    def support(self) -> pd.DataFrame:
        """Each candidate's share of the evidence, over the sets that were fitted."""
        holds = np.array([[name in scored.terms for scored in self.sets] for name in self._candidates.names])
        table = {"term": self._candidates.names, "support": holds @ self._probability, "sets": holds.sum(axis=1)}
        return pd.DataFrame(table).assign(recommended=[name in self.chosen.terms for name in self._candidates.names])

    def effects(self) -> pd.DataFrame:
        rows = [
            (self._candidates.label(scored.terms), label, mean, sd, mean - 1.96 * sd, mean + 1.96 * sd)
            for scored in self.sets
            for _, label, mean, sd in scored.effects
        ]
        return pd.DataFrame(rows, columns=["terms", "term", "mean", "sd", "lower", "upper"])

    def reason(self, left_out: str) -> str:
        label, chosen = self._candidates.label, self.chosen
        if not self._candidates.names:
            return "There are no candidates under [screen], so the formulas were fitted as they stand."
        if len(self._loo) == 1:
            return "It is the only set that was fitted."
        if self._is_pruned:
            return "It is the set with the best scores, less the terms that did not beat their placebos."
        if self._criterion != "evidence":
            return self._reason_by_score(left_out)
        sentences = []
        if chosen is not self.sets[0]:
            sentences.append(
                f"{label(self.sets[0].terms)} has more evidence, but predicts a left-out {left_out} clearly worse."
            )
        rivals = [scored for scored in self.sets if scored.scores and scored.evidence < chosen.evidence]
        for rival in rivals[:1] + [scored for scored in rivals[1:] if not scored.terms]:
            odds = _odds(chosen.evidence - rival.evidence)
            sentences.append(f"The data favour it {odds} to 1 over {self._difference(rival.terms)}.")
        gap, error = self._loo_gap[chosen.terms]
        if not chosen.reliable:
            checked = (
                "K-fold refits checked its predictions" if chosen.folds is not None else "it rests on evidence alone"
            )
            sentences.append(f"Its LOO is unreliable, so {checked}.")
        elif gap == 0:
            sentences.append(f"No set predicts a left-out {left_out} better.")
        elif self._groups < ENOUGH_GROUPS:
            sentences.append(
                f"It is {-gap:.1f} behind the best in LOO, but {self._groups} left-out groups are too few to go by."
            )
        else:
            sentences.append(
                f"It predicts a left-out {left_out} about as well as the best (LOO {gap:.1f}, SE {error:.1f})."
            )
        return " ".join(sentences)

    def warnings(self) -> list[str]:
        found, chosen, candidates = [*self._candidates.cautions], self.chosen, self._candidates
        if close := [scored for scored in self.eligible[1:] if self._is_close(scored)]:
            rivals = listing((self._difference(scored.terms) for scored in close), 3)
            found.append(f"The data cannot separate the recommended set from {rivals}. Report these as well.")
        for name in candidates.covariates:
            if name in chosen.terms and candidates.excludes[name]:
                partners = listing(sorted(candidates.excludes[name]))
                found.append(f"{name} is correlated with {partners}, and may be standing in for that.")
        if failed := sum(bool(scored.failure) for scored in self.sets):
            found.append(f"{failed} of {len(self.sets)} screened sets failed to fit; screen.csv says why.")
        if unreliable := sum(not (scored.reliable or scored.failure) for scored in self.sets):
            found.append(
                f"The scores of {unreliable} of {len(self.sets)} screened sets are unreliable; see screen.csv."
            )
        return found

    def _lead(self, rival: Scored) -> tuple[float, float]:
        """The recommended set's, in LOO or WAIC, with its standard error."""
        pointwise = {scored.terms: getattr(scored.scores, self._criterion) for scored in (self.chosen, rival)}
        gap, error = behind_best(pointwise, [self.chosen.terms])[rival.terms]
        return -gap, error

    def _is_close(self, rival: Scored) -> bool:
        if self._criterion == "evidence":
            return bool(self.chosen.evidence - rival.evidence < np.log(_CLOSE_ODDS))
        lead, error = self._lead(rival)
        return lead < error

    def _reason_by_score(self, left_out: str) -> str:
        name, rivals = self._criterion.upper(), self.eligible[1:]
        among = " among the sets whose scores are reliable" if self.chosen is not self.sets[0] else ""
        sentences = [f"It has the best {name}{among}, which judges how well a left-out {left_out} is predicted."]
        for rival in rivals[:1] + [scored for scored in rivals[1:] if not scored.terms]:
            lead, error = self._lead(rival)
            sentences.append(f"It leads {self._difference(rival.terms)} by {lead:.1f} (SE {error:.1f}).")
        return " ".join(sentences + [f"Its {name} is unreliable."] * (not self.chosen.reliable))

    def _difference(self, rival: TermSet) -> str:
        if not rival:
            return "the set with no terms"
        added, dropped = (
            self._candidates.label(terms) for terms in (rival - self.chosen.terms, self.chosen.terms - rival)
        )
        if "none" in (added, dropped):
            return f"the set that adds {added}" if dropped == "none" else f"the set without {dropped}"
        return f"the set with {added} in place of {dropped}"


def _odds(log_odds: float) -> str:
    return "more than 1,000" if log_odds > np.log(1000) else f"{np.exp(log_odds):.{int(log_odds < np.log(10))}f}"
