"""Draws with labelled dimensions, in the groups that ArviZ defines."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from tfp_salmonid.models.base import Model

if TYPE_CHECKING:
    from tfp_salmonid.fitting import Fit


def data_tree(fit: "Fit", model: Model, attributes: Mapping[str, str]) -> xr.DataTree:
    chains, draws = fit.log_likelihood.shape[:2]
    sampled = {"chain": np.arange(chains), "draw": np.arange(draws)}
    unit = model.unit_name
    units = {unit: [" ".join(row) for row in model.units.astype(str).to_numpy().tolist()]}
    scored = {model.scored_by: model.units[model.scored_by].unique().tolist()} if model.scored_by else units
    posterior = {
        name: xr.DataArray(
            fit.draws[name],
            sampled | dict(zip(quantity.dims, quantity.keys.values(), strict=True)),
            (*sampled, *quantity.dims),
            attrs={"unit": quantity.unit},
        )
        for name, quantity in fit.quantities.items()
    }
    groups = {
        "posterior": posterior,
        "log_likelihood": {
            model.problem.joint.observed[0]: xr.DataArray(fit.log_likelihood, sampled | scored, (*sampled, *scored))
        },
        "sample_stats": {
            name: xr.DataArray(array, sampled, tuple(sampled)) for name, array in fit.sample_stats.items()
        },
    }
    for group, arrays in model.unit_data().items():
        groups[group] = {
            name: xr.DataArray(array, units | axes, (unit, *axes)) for name, (axes, array) in arrays.items()
        }
    datasets = {name: xr.Dataset(arrays, attrs=dict(attributes)) for name, arrays in groups.items() if arrays}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attributes))} | datasets)
