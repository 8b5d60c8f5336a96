"""Fit against data, in NumPy."""

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import Values, interval
from tfp_salmonid.errors import listing
from tfp_salmonid.models.length_at_age.competitors import Catches
from tfp_salmonid.models.length_at_age.data import LengthDesign

_UNEQUAL_SDS, _ENOUGH_FISH, _FAR_SES, _FAR_SHARE = 1.5, 30, 4.0, 0.02


def fitted_lengths(design: LengthDesign, fitted: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each survey and age with fish. `fitted` lengths are [draw, survey, age], and `sd` broadcasts."""
    survey, age = np.nonzero(design.lengths[..., 0])
    count, mean, squares = design.lengths[survey, age].T
    sd = np.broadcast_to(sd, fitted.shape)[:, survey, age]
    fitted = fitted[:, survey, age]
    table = design.surveys[["site", "year"]].iloc[survey].reset_index(drop=True)
    return table.assign(
        age=age,
        fish=count.astype(int),
        observed_mm=mean,
        observed_sd_mm=np.sqrt(squares / np.where(count > 1, count - 1, np.nan)),
        fitted_mm=fitted.mean(axis=0),
        **interval(fitted),
        p_replicate_longer=(rng.normal(fitted, sd / np.sqrt(count)) >= mean).mean(axis=0),
    )


def competitors(catches: Catches, abundance: np.ndarray) -> pd.DataFrame:
    """The depletion estimates that went into the fit."""
    table = catches.surveys[["site", "year", "passes"]].merge(pd.DataFrame({"competitor": catches.names}), how="cross")
    lower, median, upper = np.quantile(abundance, [0.025, 0.5, 0.975], axis=0).reshape(3, -1)
    return table.assign(
        catch=catches.catch.sum(axis=-1).ravel().astype(int), abundance=median, lower=lower, upper=upper
    )


def warnings(design: LengthDesign, draws: Values) -> list[str]:
    count, mean, squares = np.moveaxis(design.lengths, -1, 0)
    found = []
    freedom = (count - 1).clip(0).sum(axis=0)
    sds = np.sqrt(squares.sum(axis=0) / freedom.clip(1))[freedom >= _ENOUGH_FISH]
    if not design.options.sd_by_age and len(sds) and sds.max() > _UNEQUAL_SDS * sds.min():
        found.append(
            f"The sd of length runs from {sds.min():.0f} to {sds.max():.0f} mm between ages, but one was fitted to "
            "all. Set options.sd_by_age = true."
        )
    fitted = draws["mean_length"].mean(axis=(0, 1))[design.site_of, design.year_of]
    total = count.sum(axis=0).clip(1)
    miss = (count * (mean - fitted)).sum(axis=0) / total
    far = np.abs(miss) > np.maximum(
        _FAR_SES * draws["length_sd"].mean(axis=(0, 1)) / np.sqrt(total), _FAR_SHARE * fitted.mean(axis=0)
    )
    if misses := [f"age {age} ({miss[age]:+.0f} mm)" for age in np.flatnonzero(far)]:
        found.append(
            f"The fish differ from the fitted means at {listing(misses)}. "
            "Try the other options.increment, give those ages a stage of their own, or lower options.ages."
        )
    l_inf, oldest = np.median(draws["l_inf"]), np.nanmax(design.by_age()[1])
    if l_inf > 1.5 * oldest:
        found.append(
            f"l_inf ({l_inf:.0f} mm) is far beyond the mean of any age ({oldest:.0f} mm at most), so it and k lean on "
            "their priors. Lengths at the ages that were caught do not."
        )
    return found
