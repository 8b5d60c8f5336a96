"""Real fish to learn with: extracts of openly licensed data, and configs that fit them."""

import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from tfp_salmonid.errors import InputError, listing, suggest

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["copy_example", "credit", "examples", "load"]

_HOME = Path(__file__).parent
# A wheel has its own copy of the configs, and a clone has them at its top.
_CONFIGS = _HOME / "configs" if (_HOME / "configs").is_dir() else _HOME.parents[1] / "configs"
_DATA_PATH = re.compile(r'"\.\./tfp_salmonid/datasets/(\w+)/([\w.]+)"')
_SPREADSHEET = "spreadsheet"


def load(name: str) -> "dict[str, pd.DataFrame]":
    """A data set's tables, by the names of their files.

    Args:
        name: "westbrook", "westbrook_census", "mack_creek", "hunder" or "neon_trout".

    Example:
        >>> list(datasets.load("hunder"))
        ['increments', 'scale_pairs']
    """
    import pandas as pd

    # Some tags look like numbers, and some begin with NA.
    text = dict.fromkeys(("tag", "fish", "comments"), str)
    files = sorted(_folder(name).glob("*.csv"))
    return {
        path.stem: pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""], low_memory=False)
        for path in files
    }


def credit(name: str) -> str:
    """Who collected a data set, its licence, and what to cite.

    Args:
        name: as for `load`.

    Example:
        >>> "Andrews Forest" in datasets.credit("mack_creek")
        True
    """
    return (_folder(name) / "CREDIT.txt").read_text(encoding="utf-8")


def examples() -> dict[str, str]:
    """What each example is, by its name.

    Example:
        >>> datasets.examples()["spreadsheet"]
        "Five years of Mack Creek's trout in a workbook, with no config, for the tutorial."
    """
    found = {_SPREADSHEET: "Five years of Mack Creek's trout in a workbook, with no config, for the tutorial."}
    for path in sorted(_CONFIGS.glob("*.toml")):
        found[path.stem] = path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
    return found


def copy_example(name: str, out: str | os.PathLike[str]) -> list[Path]:
    """Copy an example's config, data and credit into a folder, and return the new files. Nothing is overwritten.

    Args:
        name: one of `examples()`.
        out: the folder.

    Example:
        >>> [path.name for path in datasets.copy_example("removal_neon", folder / "neon")]
        ['config.toml', 'fish.csv', 'surveys.csv', 'CREDIT.txt']
    """
    if name not in examples():
        raise InputError(f"There is no example '{name}'. {suggest(name, examples())}")
    config = "" if name == _SPREADSHEET else (_CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    data = (
        [_HOME.joinpath(*parts) for parts in _DATA_PATH.findall(config)]
        if config
        else [_HOME / "mack_creek/trout.xlsx"]
    )
    credits = [
        path for first in data[:1] for file in ("CREDIT.txt", "LICENSE") if (path := first.with_name(file)).exists()
    ]
    written = [Path(out, file) for file in (["config.toml"] if config else []) + [path.name for path in data + credits]]
    if taken := [path.name for path in written if os.path.lexists(path)]:
        raise InputError(f"{out}: it already holds {listing(taken)}. Choose another folder for --out.")
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
        if config:
            written[0].write_text(_DATA_PATH.sub(r'"\2"', config), encoding="utf-8")
        for path in data + credits:
            shutil.copyfile(path, Path(out, path.name))
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Choose another folder for --out.") from None
    return written


def _folder(name: str) -> Path:
    folders = {path.parent.name: path.parent for path in sorted(_HOME.glob("*/CREDIT.txt"))}
    if name not in folders:
        raise InputError(f"There is no data set '{name}'. {suggest(name, folders)}")
    return folders[name]
