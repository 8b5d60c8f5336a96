"""One of the real studies in streams.py, fitted by ADVI, for benchmarks that drive a sampler themselves."""

from pathlib import Path

import numpy as np

from tfp_salmonid import Study
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.fitting.fitter import Fitter
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.inference.vi.advi import Gaussian


def fitter_of(config: Path) -> Fitter:
    return Fitter(analyse(Study(config)._design), 0, Monitor(), Checkpoints())


def population(target: Target, fit: Gaussian, points: np.ndarray) -> np.ndarray:
    """From [chain, draw, size] to [chain, draw, parameter]: all but the random effects, on their own scales."""
    values = target.values(np.concatenate(points).astype(float), fit.centring)
    names = [name for name, variable in target.layout.variables.items() if not variable.scale]
    return np.concatenate([values[name].reshape(*points.shape[:2], -1) for name in names], axis=-1)
