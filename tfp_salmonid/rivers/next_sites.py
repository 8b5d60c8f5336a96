"""The reaches in which one more survey would most narrow the total.

The total is taken as linear in the log densities, which are normal. What a survey would tell is then known beforehand.
"""

import numpy as np
import pandas as pd

from tfp_salmonid.rivers.totals import ABUNDANCE, Totals
from tfp_salmonid.rivers.water import Water

_CHOSEN, _MOST_CANDIDATES, _MOST_SITES = 20, 200, 400


def next_sites(water: Water, totals: Totals) -> pd.DataFrame:
    """In order, each given those before it. `narrower_percent` is for it and them together."""
    sums, plan, rng = totals.sums[ABUNDANCE, None], water.plan, np.random.default_rng(0)
    fish = sums.mean.mean(axis=1) * water.length * water.widths.usual
    share = fish / fish.sum() * ~water.is_fished
    if not (open_water := np.flatnonzero(share > 0)).size:
        return pd.DataFrame(columns=["rank", "reach", "narrower_percent"])
    # The richest reaches, and others from all over the river.
    count = min(_MOST_CANDIDATES // 2, len(open_water))
    candidates = np.union1d(np.argsort(-share)[:count], rng.choice(open_water, count, replace=False))
    sites = np.sort(rng.permutation(len(plan.sites))[:_MOST_SITES])
    stock = max((stock for key, stock in totals.stocks.items() if key[0] == ABUNDANCE), key=lambda stock: stock.ceiling)
    sds, (field_sd, range_km) = stock.model.variation, totals.field
    regions = np.vstack([np.array(list(plan.regions.values())).T, water.regions.T]) * sds.site * sds.region
    features = np.hstack([np.full((len(regions), 1), 3.0), totals.covariates, regions])
    own = features[np.append(sites, len(plan.sites) + candidates)]
    covariance, with_total = own @ own.T + sds.site**2 * np.eye(len(own)), own @ (share @ features[len(plan.sites) :])
    with_total[len(sites) :] += sds.site**2 * share[candidates]
    if field_sd and (distances := water.river.distances):
        reaches = water.river.points(np.arange(len(share)))
        points = np.append(water.river.points(np.array(plan.sites, object)[sites]), reaches[candidates])
        for at in np.flatnonzero(points >= 0):
            targets = np.append(points, reaches)
            alike = field_sd**2 * np.where(
                targets >= 0, np.exp(-distances.between(points[[at]], targets)[0] / range_km), 0
            )
            covariance[at] += alike[: len(points)]
            with_total[at] += alike[len(points) :] @ share
    surveys = np.append(np.bincount(plan.site)[sites] * len(plan.sites) / len(sites), np.ones(len(candidates)))
    covariance += np.diag((sds.site_year**2 + sds.noise**2 + stock.model.counting) / surveys)
    gains, order = [], list(range(len(sites)))
    for step in range(len(sites) + min(_CHOSEN, len(candidates))):
        gain = with_total**2 / np.diag(covariance).clip(1e-9)
        if step >= len(sites):
            gain[order] = -1
            order.append(int(gain.argmax()))
            gains.append(gain.max())
        row = covariance[order[step]].copy()
        with_total -= row * with_total[order[step]] / row[order[step]]
        covariance -= np.outer(row, row) / row[order[step]]
    variance = max(np.var(np.log(sums.totals[:, 0].mean(axis=1) + 0.5)), sum(gains) / 0.9)
    names = water.reaches.frame["reach"].to_numpy()[candidates[np.array(order[len(sites) :]) - len(sites)]]
    narrower = 100 * (1 - np.sqrt(1 - np.cumsum(gains) / variance))
    return pd.DataFrame({"rank": np.arange(1, len(names) + 1), "reach": names, "narrower_percent": narrower.round(1)})
