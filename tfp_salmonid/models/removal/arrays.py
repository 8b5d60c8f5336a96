"""A design as the arrays that the model reads, and a start."""

import numpy as np

from tfp_salmonid.formulas.submodel import to_link
from tfp_salmonid.models.removal.catches.passes import log_shares, rough_capture
from tfp_salmonid.models.removal.catches.recaptures import totals
from tfp_salmonid.models.removal.data import RemovalDesign
from tfp_salmonid.models.removal.options import USUAL_CONDITION

# A survey's start leans on the pooled one as if that were this many more fish.
_POOLED_FISH = 10
_WIDE_CLASS_MM = 10
# A study with up to so many catches takes longer to compile than to fit. No fish reaches the classes that pad it.
_SMALL, _FEWEST_CLASSES, _FAR_MM = 1000, 64, 1e6


def build_arrays(design: RemovalDesign) -> dict[str, np.ndarray]:
    catches = _by_capture_rate(design).T.swapaxes(1, 2)
    marks = totals(design.marks, design.is_plain)[::2].sum(axis=1).T if design.marks else np.zeros((len(catches), 2))
    each = zip(catches, marks, strict=True)
    capture = np.array([[rough_capture(catch, design.recorded, design.effort, *own) for catch, own in each]])
    arrays = {
        "catch": design.catch,
        "recorded": design.recorded,
        "area_fished": (design.area * design.surveys["proportion_sampled"].to_numpy())[:, None],
        "first_capture": to_link("logit", capture),
    }
    arrays |= design.marks.arrays() if design.marks else {}
    if design.has_timed:
        arrays |= {
            "is_timed": np.isfinite(design.minutes)[:, None] * 1.0,
            "log_minutes_by_area": design.log_minutes_by_area,
        }
    if design.effort is not None:
        arrays["effort"] = design.effort
    if design.catch[..., -1].any():
        arrays["measured"] = design.measured_share
    if not design.is_plain:
        metres, measured = (design.classes.centres - design.reference_mm) / 1000, design.catch[..., :-1].sum(axis=1)
        measured = measured + measured.sum(axis=0) / measured.sum()
        component = np.searchsorted(design.mixture.bounds[1:-1], design.classes.centres)
        arrays |= {
            "within_bounds": np.eye(len(design.strata))[:, component],
            "edges": design.classes.edges,
            "lengths": metres,
            "bounds": design.mixture.bounds.astype(float),
            "mean_length": (measured @ metres / measured.sum(axis=1))[:, None],
        }
        if design.classes.width > _WIDE_CLASS_MM:
            # Such classes cannot show how narrow a component is. As a spike on an edge, it would fit any two of them.
            arrays["log_least_width"] = np.log(design.classes.width / 5)
        if design.has_weights:
            arrays |= {"weighed": design.regression[0], "weights": design.regression[1]}
    return arrays | design.rate_arrays()


def padded(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A small study's length classes, filled up with empty ones to one of a few numbers."""
    if "lengths" not in data or "recapture_run" in data or data["catch"].size > _SMALL:
        return {}
    classes = len(data["lengths"])
    more = max(2 ** (classes - 1).bit_length(), _FEWEST_CLASSES) - classes
    return {
        "catch": np.insert(data["catch"], np.full(more, classes), 0, axis=-1),
        "edges": np.pad(data["edges"], (0, more), constant_values=_FAR_MM),
        "lengths": np.pad(data["lengths"], (0, more)),
        "within_bounds": np.pad(data["within_bounds"], [(0, 0), (0, more)]),
    }


def _by_capture_rate(design: RemovalDesign) -> np.ndarray:
    """Catch by [survey, pass, each group or all fish]."""
    return design.catch[..., :-1] if design.is_plain else design.catch.sum(axis=-1, keepdims=True)


def start_values(design: RemovalDesign, data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    capture = 1 / (1 + np.exp(-data["first_capture"]))
    caught = design.recorded @ (capture * (1 - capture) ** np.arange(design.recorded.shape[1])[:, None])
    if design.effort is not None:
        caught = (design.recorded * np.exp(log_shares(capture.T[..., None], design.effort))).sum(axis=-1).T
    density = np.log((_by_capture_rate(design).sum(axis=1) + 0.5) / caught / data["area_fished"])
    covered = np.log(design.priors.used["typical_timed_area"].quantile(0.5)) if design.has_timed else 0.0
    density -= (covered + design.log_minutes_by_area) * np.isfinite(design.minutes)[:, None]
    cells: dict[str, np.ndarray | float] = {"density": density, "capture": data["first_capture"]}
    if not design.is_plain:
        cells = {"density": density[:, 0], "capture": data["first_capture"][0], "capture_slope": 0.0}
        cells |= _mixture_start(design) | _weight_start(design)
    cells |= {"marking_shift": 0.0, "recapture_shift": 0.0, "timed_area": covered}
    values = {name: np.asarray(prior.quantile(0.5)) for name, prior in design.parameters.items()}
    for name, rate in design.rates.items():
        values |= rate.start(cells[name])
    return values


def _mixture_start(design: RemovalDesign) -> dict[str, np.ndarray]:
    pooled, length = design.mixture, design.classes.centres
    parts = pooled.densities(length)
    fish = design.catch[..., :-1].sum(axis=1)[..., None] * parts / parts.sum(axis=1, keepdims=True)
    centre = (length @ fish + _POOLED_FISH * pooled.centre) / (fish.sum(axis=1) + _POOLED_FISH)
    squares = (fish * (length[:, None] - centre[:, None]) ** 2).sum(axis=1) + _POOLED_FISH * pooled.sd**2
    share = np.log(fish.sum(axis=1) + _POOLED_FISH * pooled.share + 0.1)
    return {
        "share": share - share.mean(axis=1, keepdims=True),
        "centre": to_link("logit", ((centre - pooled.bounds[:-1]) / np.diff(pooled.bounds)).clip(0.1, 0.9)),
        "width": np.log(squares / (fish.sum(axis=1) + _POOLED_FISH)) / 2,
    }


def _weight_start(design: RemovalDesign) -> dict[str, np.ndarray]:
    (count, centre, spread), (mean, slope, residual) = design.regression.transpose(0, 2, 1)
    exponent = (spread @ slope + 3) / (spread.sum() + 1)
    own = count * (mean - exponent * centre)
    pooled = (own.sum() + np.log(USUAL_CONDITION)) / (count.sum() + 1)
    variance = (residual.sum() + spread @ (slope - exponent) ** 2 + 0.05) / (count.sum() + 5)
    return {
        "condition": (own + pooled) / (count + 1),
        "weight_exponent": exponent,
        "weight_spread": np.log(variance) / 2,
    }
