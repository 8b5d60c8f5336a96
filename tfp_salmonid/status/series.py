"""One kind of fish through the years: draws of its index in each region, of its impacts, and of its classes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.status.mixed_model import Layout, MixedModel
from tfp_salmonid.status.moments import LogMoments
from tfp_salmonid.status.plan import ALL, Plan

VARIATIONS, _NUMBERS_AT_ONCE = 16, 4_000_000


class Series(NamedTuple):
    """`by_region` is by [region, year, draw], and `compared` by [impact, named sites or others, year, draw]."""

    model: MixedModel
    by_region: np.ndarray
    compared: np.ndarray
    impacts: np.ndarray
    # How many of each region's sites were fished, by [region, year].
    fished: np.ndarray
    # By site: the position of its last year, and the share of draws in each class then.
    last: np.ndarray
    site_classes: np.ndarray
    # By [site, year].
    of_sites: LogMoments

    @classmethod
    def of(cls, plan: Plan, numbers: np.ndarray, kept: np.ndarray, limits: Mapping[str, float], seed: int) -> "Series":
        """`numbers` are by [survey, draw], for the `kept` surveys."""
        layout, rng, count = Layout(plan, kept), np.random.default_rng([seed, 8]), numbers.shape[1]
        model = MixedModel(
            layout, numbers.mean(axis=1, dtype=float), plan.abundances.surveys["area"].to_numpy()[kept], rng
        )
        masks = np.array([*plan.regions.values(), *(own for each in plan.impacts for own in (each.sites, ~each.sites))])
        is_fished = np.zeros(layout.shape)
        is_fished[layout.site, layout.year] = 1
        # A site at which these fish could never have been seen has no level of its own.
        masks = masks & is_fished.any(axis=1)
        weights, regions = masks / masks.sum(axis=1, keepdims=True).clip(1), len(plan.regions)
        last = (
            pd.Series(layout.year).groupby(layout.site).max().reindex(range(len(plan.sites)), fill_value=-1).to_numpy()
        )
        means = np.zeros((len(masks), layout.shape[1], count), np.float32)
        impacts = np.zeros((len(plan.impacts), count))
        classes, step = np.zeros((len(last), len(limits) + 1)), max(_NUMBERS_AT_ONCE // is_fished.size, 1)
        of_sites = LogMoments()
        for first, variation in enumerate(model.likely_variations(min(VARIATIONS, count), rng)):
            normal, own = model.given(variation), np.arange(first, count, VARIATIONS)
            for some in np.split(own, range(step, len(own), step)):
                density, shared = model.draw(normal, numbers[:, some], rng)
                impacts[:, some] = shared[layout.impacts]
                of_sites.add(density.transpose(2, 0, 1))
                means[..., some] = np.tensordot(weights, density, 1)
                classes += in_classes(density[np.arange(len(last)), last], limits) * len(some) / count
        if plan.impacts and regions > 1:
            # A region's own line would compete with the step, and make an impact depend on how sites are grouped.
            impacts = cls.of(replace(plan, regions={ALL: plan.regions[ALL]}), numbers, kept, {}, seed).impacts
        compared = means[regions:].reshape(-1, 2, *means.shape[1:])
        return cls(model, means[:regions], compared, impacts, masks[:regions] @ is_fished, last, classes, of_sites)


def in_classes(density: np.ndarray, limits: Mapping[str, float]) -> np.ndarray:
    """From [..., draw] to the share in [..., class]. The first class lies below all the limits."""
    found = np.searchsorted(list(limits.values()), density, side="right")
    return np.stack([(found == own).mean(axis=-1) for own in range(len(limits) + 1)], axis=-1)
