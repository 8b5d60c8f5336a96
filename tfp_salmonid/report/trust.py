"""Whether a run's answers can be trusted: predictive checks as verdicts, and one verdict on the whole."""

from collections.abc import Sequence

import pandas as pd
from scipy import special

from tfp_salmonid.errors import counted, listing
from tfp_salmonid.report.text import Check
from tfp_salmonid.results.run import Results

# A check fails when over twice the expected share of the data is surprising, and chance can hardly account for that.
_EXPECTED, _TOLERATED, _CHANCE = 0.05, 0.10, 0.01
# In a length class with fewer fish expected than this, a catch of 0 says nothing.
LEAST_EXPECTED = 0.5


def in_tails(p_values: pd.Series) -> pd.Series:
    return ~p_values.between(_EXPECTED / 2, 1 - _EXPECTED / 2)


def coverage(name: str, outside: pd.Series, noun: str, remedy: str, sites: pd.Series | None = None) -> list[Check]:
    """`outside` says which observations lie outside their 95% predictive intervals. With none, there is no check."""
    if outside.empty:
        return []
    finding = (
        f"{outside.mean():.0%} of {len(outside):,} {noun} lie outside the model's 95% range; about 5% would by chance."
    )
    poor = []
    if sites is not None and sites.nunique() > 1:
        by_site = outside.groupby(sites)
        shares = by_site.mean()[by_site.agg(lambda own: _too_many(own, _CHANCE / by_site.ngroups)).astype(bool)]
        poor = [f"{site} ({share:.0%})" for site, share in shares.sort_values(ascending=False).items()]
    if poor:
        finding += f" The fit is poor at {listing(poor, 5)}."
    return [Check(name, not (poor or _too_many(outside, _CHANCE)), finding, remedy)]


def catches_by_class(fitted: pd.DataFrame, remedy: str) -> list[Check]:
    """From a table of fitted catches."""
    fitted = fitted[fitted["expected"] > LEAST_EXPECTED]
    outside = in_tails(fitted["p_value_randomised"])
    return coverage("Fit to the catches", outside, "catches by survey and length class", remedy, fitted["site"])


def verdict(run: Results, checks: Sequence[Check]) -> tuple[str, str]:
    """A style of the page, and a sentence."""
    if not (run.passed or computation_failures(run)):
        affected = listing(dict.fromkeys(name for finding in run.info["guard"] for name in finding["affected"]), 12)
        return "bad", f"No. The model does not suit these data, so these may be wrong: {affected}."
    if not run.passed:
        return "bad", "No. The fit failed its diagnostics, so any number here may be wrong."
    doubts = len(cautions(run)) + sum(not check.passed for check in checks)
    heed = f"{counted(doubts, 'caution')} below {'needs' if doubts == 1 else 'need'} your attention"
    if run.info["method"] != "hmc":
        return "warn", "As a first look only. This fit is approximate" + (f", and {heed}" if doubts else "") + "."
    if doubts:
        return "warn", f"With care. The computation passed its diagnostics, but {heed}."
    return "good", "Yes, as far as the checks can tell. The computation converged, and no check found a poor fit."


def computation_failures(run: Results) -> list[str]:
    """The guard's failures come after these."""
    return run.info["failures"][: len(run.info["failures"]) - sum(bool(each["affected"]) for each in run.info["guard"])]


def cautions(run: Results) -> list[str]:
    """The run's warnings, less the one on ADVI, which the page gives under computation."""
    return [warning for warning in run.info["warnings"] if not warning.startswith("These intervals come from ADVI")]


def _too_many(outside: pd.Series, chance: float) -> bool:
    return bool(outside.mean() > _TOLERATED and special.bdtrc(outside.sum() - 1, len(outside), _EXPECTED) < chance)
