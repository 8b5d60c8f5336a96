"""A design as the arrays that the model reads."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import thermal
from tfp_salmonid.age_structure.data import AgeDesign


def build_arrays(design: AgeDesign) -> dict[str, np.ndarray]:
    surveys, catch, options = design.surveys, design.catch, design.options
    years = np.array(design.years)
    by_class = catch[..., :-1].sum(axis=1) + 1e-9

    def site_mean(by_survey: np.ndarray) -> np.ndarray:
        fish = by_class.sum(axis=1)
        return np.bincount(design.site_of, fish * by_survey) / np.bincount(design.site_of, fish)

    arrays = {
        "area_fished": design.area * surveys["proportion_sampled"].to_numpy(),
        "cell": design.site_of * len(years) + design.year_of,
        "edges": design.classes.edges,
        "centres": design.classes.centres,
        "site_passes": site_mean(surveys["passes"].to_numpy()),
        "steady_capture": _steady_capture(design),
        "site_length": site_mean(by_class @ design.classes.centres / by_class.sum(axis=1)),
        "survey_day": design.survey_day.astype(float),
        "celsius": design.celsius,
        "weight_a": np.asarray(design.weight_a),
        "weight_b": np.asarray(design.weight_b),
        "complete_year": (years >= design.first_survey_year).astype(float),
        "complete_last_year": (years > design.first_survey_year).astype(float),
    }
    for source in design.sources:
        arrays |= source.arrays(design)
    arrays |= design.rate_arrays()
    daily = design.suitability
    arrays |= design.further_arrays(daily)
    return arrays | thermal.tables(options, design.temperature.celsius, daily, design.survey_day)


def _steady_capture(design: AgeDesign) -> np.ndarray:
    """Roughly the logit of capture, if it did not decline."""
    first, *later = design.catch[design.surveys["passes"] > 1].sum(axis=(0, 2))
    left = np.clip((sum(later[:1]) + 4) / (first + 10), 0.1, 0.8)
    return np.asarray(np.log((1 - left) / left))


def state_scales(length: np.ndarray, density: np.ndarray) -> dict[str, np.ndarray]:
    """Fixed centres and sds for the terms `density` and `mean_length`, from rough values by [survey, age]."""
    log_total = np.log(density.sum(axis=-1))
    return {
        "density_centre": np.asarray(log_total.mean()),
        "density_sd": np.asarray(max(log_total.std(), 0.1)),
        "length_centre": length.mean(axis=0),
        "length_sd": np.maximum(length.std(axis=0), 0.02 * length.mean(axis=0)),
    }


def scales_table(data: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The `state_scales` among a fit's arrays, for its folder: log total density, then mean length by age."""
    ages = len(data["length_centre"])
    scales = {name: np.append(data[f"density_{name}"], data[f"length_{name}"]) for name in ("centre", "sd")}
    keys = {"term": ["density"] + ["mean_length"] * ages, "age": pd.array([None, *range(ages)], "Int64")}
    return pd.DataFrame(keys | scales)


def read_scales(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Undo `scales_table`."""
    centre, sd = table[["centre", "sd"]].to_numpy(float).T
    return {"density_centre": centre[0], "density_sd": sd[0], "length_centre": centre[1:], "length_sd": sd[1:]}
