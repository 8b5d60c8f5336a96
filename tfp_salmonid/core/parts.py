"""A model's optional modules, which are imported only when they are needed.

- `data` holds `DESIGN`, from tables to arrays. Without it, `Model.prepare` gives a row for each observation.
- `analysis` holds `analyse`, for starts, derived quantities and checks.
- `report` and `figures` hold `report_text` and `figures`, which take a run.
- `simulate` holds `simulate_study`, `DEMO` and `EFFORT`, for `simulate`, `demo` and `design`.
- `predict` holds `FORECASTER`, for `predict` and `priors`. Without it, `prediction.rows` serves.
- `draft` holds `Advice`, for `init`.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.row_design import RowDesign
from tfp_salmonid.errors import InputError, suggest
from tfp_salmonid.formulas.rate import formula_terms

if TYPE_CHECKING:
    from tfp_salmonid.core.analysis import Analysis


def part(model: type[Model] | None, name: str) -> Any:
    """The module of the model's own package, or else of the class that it was made from; or None."""
    packages = [vars(base).get("package") for base in model.__mro__] if model and model.package else []
    modules = (f"{package}.{name}" for package in packages if package)
    return next((importlib.import_module(module) for module in modules if importlib.util.find_spec(module)), None)


def simulator(model: type[Model]) -> Any:
    if (module := part(model, "simulate")) is None:
        raise InputError(f"The model {model.name} cannot make up a study of its own. Give `simulate` a real one.")
    return module


def design_class(model: type[Model]) -> type[Design]:
    return module.DESIGN if (module := part(model, "data")) else RowDesign


def analyse(design: Design) -> "Analysis":
    from tfp_salmonid.core.row_analysis import RowAnalysis

    module = part(type(design.model), "analysis")
    return RowAnalysis(design) if module is None and isinstance(design, RowDesign) else module.analyse(design)


def formula_variables(model: type[Model], config: Config) -> set[str]:
    """The names that the formulas and candidates use."""
    defaults = {spec.name: spec.formula for spec in design_class(model).submodels(model.configured(config), config)}
    for section, rates in (("formulas", config.formulas), ("screen", config.screen)):
        for name in rates:
            if name not in defaults:
                raise ConfigError(f"unknown key '{section}.{name}'. {suggest(name, defaults)}")
    return {
        variable
        for name, formula in (defaults | config.formulas).items()
        for terms in formula_terms(name, formula, config.screen.get(name, []))
        for term in terms
        for variable in term.sources
    }
