"""What predictions ask of a model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class, formula_variables
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.data.records import PLACE_TABLES
from tfp_salmonid.data.sources import Sources, open_sources
from tfp_salmonid.prediction.conditions import Conditions
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.grid import PredictionGrid

Frames = Mapping[str, pd.DataFrame]


class Forecaster:
    """A model's module `predict` gives its subclass as `FORECASTER`."""

    design: Any
    setting: Setting
    # The quantities in the figure; and those that must match the fit's own draws before anything is predicted.
    shown: tuple[str, ...]
    checked: tuple[str, ...] = ()

    def __init__(self, design: Any, tables: Frames) -> None:
        """`tables` are a run's. Before a fit there are none."""
        raise NotImplementedError

    @classmethod
    def restored(cls, model: type[Model], config: Config, inputs: Frames, tables: Frames) -> Self:
        """From a run's own copy of its data."""
        return cls(design_class(model).read(model, config, reopened(model, config, inputs)), tables)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        """Only the cells of `grid.predicted` are reported."""
        raise NotImplementedError

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        """Each quantity, for some draws."""
        raise NotImplementedError

    def observed(self) -> dict[str, np.ndarray]:
        """What the data show of some quantities, in their shapes for the study itself. The rest is NaN."""
        raise NotImplementedError


def reopened(model: type[Model], config: Config, inputs: Frames) -> Sources:
    """A run's `inputs` as sources. Each fish takes its survey's date, so that it finds that survey again."""
    frames = {name: frame.drop(columns=["row", "file_row"], errors="ignore") for name, frame in inputs.items()}
    if "surveys" in frames and "passes" in frames["surveys"]:
        dates = frames["surveys"]["date"].to_numpy()[frames["fish"]["survey"].astype(int)]
        frames["fish"] = frames["fish"].assign(date=dates)
    sources = open_sources(config, frames, Path(), model.tables, formula_variables(model, config))
    for kind in filter(sources.tables.__contains__, PLACE_TABLES):
        # Positions were saved in degrees, so any x and y are covariates.
        sources.tables[kind] = sources.tables[kind].with_source(crs="EPSG:4326", ignore=["x", "y"])
    return sources
