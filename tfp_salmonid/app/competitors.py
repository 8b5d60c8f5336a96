"""The step before a fit whose covariates include other fish: their abundance, by plain depletion."""

import copy

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.errors import FitError
from tfp_salmonid.fitting.fitter import Fitter
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.models.length_at_age.data import LengthDesign
from tfp_salmonid.models.removal.data import RemovalDesign
from tfp_salmonid.models.removal.model import Removal


def competitor_abundance(design: Design, seed: int, monitor: Monitor, checkpoints: Checkpoints) -> np.ndarray | None:
    if not (isinstance(design, LengthDesign) and design.competitors):
        return None
    catches = design.competitors.surveys, design.competitors.catch.transpose(0, 2, 1)
    with monitor.stage("Competitors") as stage:
        stage.advance(0, "abundance by depletion")
        return checkpoints.remember("competitors", lambda: {"abundance": abundance_draws(*catches, seed)})["abundance"]


def with_competitors(design: Design, abundance: np.ndarray | None) -> Design:
    if isinstance(design, LengthDesign):
        design = copy.copy(design)
        design.competitor_abundance = abundance
    return design


def abundance_draws(surveys: pd.DataFrame, catch: np.ndarray, seed: int) -> np.ndarray:
    """ADVI's draws of the realised number of fish, as [draw, survey, class], under the default formulas and priors.

    Args:
        surveys: as in `Tables.surveys`, with site, date, year, passes, area_m2 and proportion_sampled.
        catch: fish caught, as [survey, pass, class]. Passes that were not made hold 0.
    """
    survey, done, group = (axis.ravel() for axis in np.indices(catch.shape))
    fish = pd.DataFrame({"survey": survey, "pass": done + 1, "species": group, "count": catch.ravel().astype(int)})
    fish = fish[done < surveys["passes"].to_numpy()[survey]].assign(length_mm=np.nan, weight_g=np.nan)
    config = Config(model=Removal.name, options={"groups": ["species"]})
    design = RemovalDesign(Removal, config, Tables(fish, surveys.reset_index(drop=True)), ("species",))
    fitter = Fitter(analyse(design), seed, Monitor(), Checkpoints())
    fit = fitter.from_advi(fitter.target, fitter.approximate(fitter.target))
    if fit.failures:
        raise FitError(f"The depletion model failed. {fit.failures[0]}")
    return fit.draws["group_abundance"][0].astype(float)
