"""Plain depletion for other models, which need numbers of fish with their uncertainty."""

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.errors import FitError
from tfp_salmonid.fitting import Fitter
from tfp_salmonid.inference.checkpoints import Checkpoints
from tfp_salmonid.inference.monitor import Monitor
from tfp_salmonid.models.removal.assembly import RemovalModel
from tfp_salmonid.models.removal.survey_design import Design


def abundance_draws(surveys: pd.DataFrame, catch: np.ndarray, seed: int = 0) -> np.ndarray:
    """ADVI's draws of the realised number of fish, as [draw, survey, class], under the default formulas and priors.

    Args:
        surveys: as in `Tables.surveys`, with site, date, year, passes, area_m2 and proportion_sampled.
        catch: fish caught, as [survey, pass, class]. Passes that were not made hold 0.
    """
    survey, done, group = (axis.ravel() for axis in np.indices(catch.shape))
    fish = pd.DataFrame({"survey": survey, "pass": done + 1, "species": group, "count": catch.ravel().astype(int)})
    fish = fish[done < surveys["passes"].to_numpy()[survey]].assign(length_mm=np.nan, weight_g=np.nan)
    config = Config(model="removal", options={"groups": ["species"]})
    design = Design(config, Tables(fish, surveys.reset_index(drop=True)), ("species",))
    fitter = Fitter(RemovalModel(design), design, seed, Monitor(), Checkpoints())
    fit = fitter.from_advi(fitter.target, fitter.approximate(fitter.target))
    if fit.failures:
        raise FitError(f"The depletion model failed. {fit.failures[0]}")
    return fit.draws["group_abundance"][0].astype(float)
