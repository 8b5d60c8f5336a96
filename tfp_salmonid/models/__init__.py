"""The models. Each subpackage is one, and provides what `base.ModelPackage` lists."""

import importlib
import pkgutil
from typing import cast

from tfp_salmonid.config import ConfigError
from tfp_salmonid.errors import suggest
from tfp_salmonid.models.base import ModelPackage

MODELS = tuple(module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)


def model_package(name: str) -> ModelPackage:
    if name not in MODELS:
        raise ConfigError(f"there is no model '{name}'. {suggest(name, MODELS)}")
    return cast(ModelPackage, importlib.import_module(f"{__name__}.{name}"))
