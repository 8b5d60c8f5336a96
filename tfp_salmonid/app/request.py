"""The checks that every entry point makes on its config, tables and seed."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from tfp_salmonid.app import registry
from tfp_salmonid.config import Config, ConfigError, read_config, validate, with_tables
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class, formula_variables
from tfp_salmonid.data.io.contents import paths
from tfp_salmonid.data.sources import Sources, open_sources
from tfp_salmonid.errors import InputError, suggest

Folder = str | os.PathLike[str]
ConfigLike = Folder | Mapping[str, Any]
GivenTables = Mapping[str, pd.DataFrame | None]


class Located(dict[str, Any]):
    """A config whose paths are relative to `folder`, in whichever process it is read."""

    folder = Path()


def folder_of(config: ConfigLike) -> Path:
    if isinstance(config, Mapping):
        return config.folder if isinstance(config, Located) else Path()
    return Path(config).parent


@contextlib.contextmanager
def naming(config: ConfigLike) -> Iterator[None]:
    """Put the config's file name in front of errors in its settings."""
    try:
        yield
    except ConfigError as error:
        name = "the config" if isinstance(config, Mapping) else os.fspath(config)
        raise InputError("\n".join(f"{name}: {line}" for line in str(error).splitlines())) from None


def validated(config: ConfigLike, model: type[Model] | None) -> tuple[type[Model], Config]:
    """With a `model`, the config may name it, or the model that it was made from, or none."""
    settings = config if isinstance(config, Mapping) else read_config(Path(config))
    if model is None:
        model = registry.model_named(validate(Config, {key: settings[key] for key in {"model"} & set(settings)}).model)
        return model, validate(with_tables(tuple(model.tables)), settings)
    if settings.get("model") not in (None, registry.checked(model).name, registry.ancestor(model)):
        raise ConfigError(f"'model' is {settings['model']!r}, but the class given is {model.name}. Remove the key.")
    return model, validate(with_tables(tuple(model.tables)), {**settings, "model": model.name})


def opened(taker: str, model: type[Model], config: Config, tables: GivenTables, folder: Path) -> Sources:
    """The `tables` that were given, and otherwise the config's files."""
    for name in set(tables) - set(kinds := dict(config.data)):
        raise TypeError(f"{taker} takes no table '{name}'. {suggest(name, kinds)}")
    return open_sources(config, tables, folder, design_class(model).columns(model), formula_variables(model, config))


def data_files(config: Config, folder: Path) -> list[Path]:
    return [path for _, source in config.data if source for path in paths(source, folder)]


def config_file(config: ConfigLike) -> list[Path]:
    return [] if isinstance(config, Mapping) else [Path(config)]


def check_method(method: str) -> None:
    if method not in ("hmc", "advi"):
        raise InputError(f"There is no method '{method}'. {suggest(method, ['hmc', 'advi'])}")


def check_seed(seed: int) -> None:
    if not (pd.api.types.is_integer(seed) and 0 <= seed < 2**63):
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")


def simulated_settings(config: Config, keeps_records: bool = False) -> dict[str, Any]:
    """The settings that fit a config's simulated tables."""
    replaced = {"data"} if keeps_records else {"data", "covariates", "status"}
    settings = config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=replaced)
    if settings.get("options", {}).get("known_ages") == "cohort":
        del settings["options"]["known_ages"]
    return settings
