"""Abundance, density and biomass by survey, stratum and stream, with their labels."""

import numpy as np

from tfp_salmonid.core.quantities import Quantity, Values, join_remarks, variable_labels
from tfp_salmonid.models.removal.counts import mean_weights
from tfp_salmonid.models.removal.data import RemovalDesign

_FISHED = "of the fished area alone"


def derived(design: RemovalDesign, values: Values, state: Values, fish: np.ndarray, rng: np.random.Generator) -> Values:
    """From the realised `fish` [draw, survey, stratum, class]. `labels` says which of these are reported."""
    stratum, by_stratum = design.stratum, 2 if design.is_plain else 3
    number, expected = fish.sum(axis=by_stratum), state["fish"].sum(axis=2)
    amounts = {"abundance": number, "density": number / design.area[:, None]}
    if design.has_weights or not design.is_plain:
        grams = fish * mean_weights(design, state, fish.sum(axis=2), rng)[:, :, None]
        amounts["biomass"] = grams.sum(axis=by_stratum) / design.area[:, None]
    found = {name: amount.sum(axis=-1) for name, amount in amounts.items()}
    found["capture_probability"] = (expected * state["first_pass"]).sum(axis=-1) / expected.sum(axis=-1)
    found["expected_density"] = np.exp(state["log_density"]).sum(axis=-1)
    found |= {f"{stratum}_{name}": amount for name, amount in amounts.items()}
    year = design.keys["year"].to_numpy()
    weight = (np.unique(year)[:, None] == year) * design.area
    # A borrowed area counts only in a year that has no other.
    measured = weight * ~np.asarray(design.area_assumed, bool)
    weight = np.where(measured.any(axis=1, keepdims=True), measured, weight)
    for name in list(amounts)[1:]:
        stream = weight / weight.sum(axis=1, keepdims=True) @ amounts[name]
        found |= {f"stream_{name}": stream.sum(axis=-1), f"stream_{stratum}_{name}": stream}
    if design.is_plain:
        return found | {"group_capture_probability": state["first_pass"]}
    bounds, share = design.mixture.bounds, values.get("typical_share", np.ones((len(fish), 1)))
    return found | {
        "component_share": np.exp(state["log_density"]) / found["expected_density"][..., None],
        "component_centre": state["centre"],
        "component_width": np.exp(state["log_width"]),
        "weight_at_100_mm": np.exp(state["condition"][..., 0]),
        "typical_component_share": share / share.sum(axis=-1, keepdims=True),
        "typical_component_centre": bounds[:-1] + np.diff(bounds) * values["typical_centre"],
    }


def labels(design: RemovalDesign) -> dict[str, Quantity]:
    stratum, strata = design.stratum, {design.stratum: design.strata}
    surveys, years = {"survey": design.labels}, {"year": sorted(set(design.keys["year"].tolist()))}
    per = "/m2" if design.has_area else " per site"
    # A single group's rows would repeat the totals.
    several = len(design.strata) > 1

    def by_survey(unit: str, remark: np.ndarray | str = "") -> Quantity:
        return Quantity(surveys, ("survey",), unit, True, remark, design.keys)

    def by_stratum(unit: str, remark: np.ndarray | str = "", reported: bool = several) -> Quantity:
        return Quantity(surveys | strata, ("survey", stratum), unit, reported, remark, design.keys)

    sizes, weights = _borrowed(design)
    timed = np.where(np.isnan(design.minutes), "", "timed: the area covered is estimated")
    found = {}
    for name, unit in {"abundance": "fish", "density": f"fish{per}", "biomass": f"g{per}"}.items():
        more = (sizes, weights) if name == "biomass" else ()
        area: tuple = () if name == "abundance" else (np.where(design.area_assumed, "the area is borrowed", ""),)
        area = (*area, timed)
        found[name] = by_survey(unit, join_remarks(design.remarks, *more, *area))
        remark = join_remarks(design.stratum_remarks, *(part[:, None] for part in (*(more or [sizes]), *area)))
        found[f"{stratum}_{name}"] = by_stratum(unit, remark)
        found[f"stream_{name}"] = Quantity(years, ("year",), unit, remark=_FISHED)
        found[f"stream_{stratum}_{name}"] = Quantity(years | strata, ("year", stratum), unit, several, _FISHED)
    found |= {
        "capture_probability": by_survey("on the first pass", design.remarks),
        "group_capture_probability": by_stratum("on the first pass", design.stratum_remarks),
        "expected_density": by_survey(f"fish{per}", design.remarks),
        "component_share": by_stratum("", sizes[:, None]),
        "component_centre": by_stratum("mm", sizes[:, None], True),
        "component_width": by_stratum("mm", sizes[:, None], True),
        "weight_at_100_mm": by_survey("g", weights),
        "typical_component_share": Quantity(strata, (stratum,), "", several),
        "typical_component_centre": Quantity(strata, (stratum,), "mm"),
    }
    units = {
        "typical_density": f"fish{per}",
        "typical_timed_area": "m2 a minute" if design.has_area else "share of the reach a minute",
        "typical_width": "mm",
        "typical_capture": "on the first pass" + ("" if design.is_plain else f" at {design.reference_mm:g} mm"),
        "typical_capture_slope": "logit per m",
        "typical_condition": "g at 100 mm",
        "typical_marking_shift": "logit",
        "typical_recapture_shift": "logit",
    }
    variables = variable_labels(design.parameters, design.rates.values(), units)
    # These two mean something only once normalised, or placed between their bounds.
    hidden = {name: Quantity(strata, (stratum,), reported=False) for name in ("typical_share", "typical_centre")}
    return found | variables | hidden


def _borrowed(design: RemovalDesign) -> tuple[np.ndarray, np.ndarray]:
    """Remarks on the surveys that have no lengths, and no weights, of their own."""
    caught = design.catch.sum(axis=(1, 2)) > 0
    unmeasured = caught & (design.catch[..., :-1].sum(axis=(1, 2)) == 0)
    if design.marks:
        unmeasured &= design.marks.catch[:, 0, :-1].sum(axis=1) == 0
    weighed = design.weight_sums[0].sum(axis=1) if design.is_plain else design.regression[0, :, 0]
    weights = "weights are borrowed from other surveys" if design.has_weights else "rests on the prior for weight"
    return np.where(unmeasured, "lengths are borrowed from other surveys", ""), np.where(weighed == 0, weights, "")
