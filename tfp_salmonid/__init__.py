"""Bayesian abundance, growth and survival of trout, salmon and grayling.

The names in `__all__` are the public interface; the subpackages other than `datasets` are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tfp_salmonid._version import __version__
from tfp_salmonid.errors import FitError, InputError, ModelError

if TYPE_CHECKING:
    from tfp_salmonid import datasets
    from tfp_salmonid.app.draft import init
    from tfp_salmonid.app.planning import survey_design
    from tfp_salmonid.app.predicting import predict
    from tfp_salmonid.app.programme import Programme
    from tfp_salmonid.app.run import Run, load
    from tfp_salmonid.app.simulating import demo, simulate
    from tfp_salmonid.app.study import Study, check_model
    from tfp_salmonid.app.validating import validate
    from tfp_salmonid.core.model import Model, Parameter
    from tfp_salmonid.formulas.submodel import Submodel
    from tfp_salmonid.models.biphasic.model import Biphasic
    from tfp_salmonid.models.cohort.model import Cohort
    from tfp_salmonid.models.integrated.model import Integrated
    from tfp_salmonid.models.length_at_age.model import LengthAtAge
    from tfp_salmonid.models.removal.model import Removal
    from tfp_salmonid.models.tagging.model import Tagging
    from tfp_salmonid.observations.observation import Observation
    from tfp_salmonid.prediction.output import Prediction

__all__ = [
    "Biphasic",
    "Cohort",
    "FitError",
    "InputError",
    "Integrated",
    "LengthAtAge",
    "Model",
    "ModelError",
    "Observation",
    "Parameter",
    "Prediction",
    "Programme",
    "Removal",
    "Run",
    "Study",
    "Submodel",
    "Tagging",
    "__version__",
    "check_model",
    "datasets",
    "demo",
    "init",
    "load",
    "predict",
    "simulate",
    "survey_design",
    "validate",
]

# Imported on first use, so that `salmonid --help` does not wait for pandas.
_HOMES = {
    "init": "app.draft",
    "predict": "app.predicting",
    "Prediction": "prediction.output",
    "survey_design": "app.planning",
    "validate": "app.validating",
    "Programme": "app.programme",
    "Run": "app.run",
    "load": "app.run",
    "Study": "app.study",
    "check_model": "app.study",
    "demo": "app.simulating",
    "simulate": "app.simulating",
    "Model": "core.model",
    "Parameter": "core.model",
    "Observation": "observations.observation",
    "Submodel": "formulas.submodel",
    "Biphasic": "models.biphasic.model",
    "Cohort": "models.cohort.model",
    "Integrated": "models.integrated.model",
    "LengthAtAge": "models.length_at_age.model",
    "Removal": "models.removal.model",
    "Tagging": "models.tagging.model",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
