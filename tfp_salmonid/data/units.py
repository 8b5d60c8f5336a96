"""Units that a config declares, and their conversion to the package's own."""

from typing import NamedTuple

import pandas as pd

from tfp_salmonid.data.grid import plain

_FOOT = 0.3048
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4, "ft": 304.8}
# For each of our units, which is also how a column's name ends: how many of it make one of theirs.
_FACTORS = {
    "mm": _LENGTHS,
    "m": {unit: millimetres / 1000 for unit, millimetres in _LENGTHS.items()},
    "g": {"g": 1.0, "kg": 1000.0, "oz": 28.349523125, "lb": 453.59237},
    "c": {"c": 1.0, "f": 5 / 9},
    "m2": {"m2": 1.0, "ha": 10_000.0, "ft2": _FOOT**2, "acre": 43_560 * _FOOT**2},
    "m3s": {"m3s": 1.0, "l_s": 0.001, "cfs": _FOOT**3},
}
_SHOWN = {"c": "C", "f": "F", "m3s": "m3/s", "l_s": "l/s"}
_SPELLINGS = {
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("millimetres", "millimeters"), "mm"),
    **dict.fromkeys(("centimetres", "centimeters"), "cm"),
    **dict.fromkeys(("fahrenheit", "degf", "deg_f"), "f"),
    **dict.fromkeys(("celsius", "degc", "deg_c"), "c"),
    **dict.fromkeys(("m3_s", "cms", "cumecs"), "m3s"),
    **dict.fromkeys(("ft3_s", "ft3s"), "cfs"),
    **dict.fromkeys(("sq_ft", "sqft"), "ft2"),
    **dict.fromkeys(("sq_m", "sqm"), "m2"),
    **{"lbs": "lb", "acres": "acre", "grams": "g"},
}


class Conversion(NamedTuple):
    unit: str
    target: str
    factor: float
    zero: float

    def apply(self, values: pd.Series) -> pd.Series:
        # Rounded, so that 12.3 cm is exactly 123 mm and falls in the same class.
        return ((values - self.zero) * self.factor).round(9)


def target_of(column: str) -> str | None:
    """The unit in which the package takes a column, going by its name."""
    stem, _, ending = column.rpartition("_")
    return ending if stem and ending in _FACTORS else None


def conversion(column: str, unit: str) -> Conversion | None:
    """None if the unit is unknown, or does not suit the column."""
    unit = _SPELLINGS.get(plain(unit), plain(unit))
    for target in _targets(column):
        if unit in _FACTORS[target]:
            shown = (_SHOWN.get(name, name) for name in (unit, target))
            return Conversion(next(shown), next(shown), _FACTORS[target][unit], 32.0 * (unit == "f"))
    return None


def choices(column: str) -> list[str]:
    return list(dict.fromkeys(_SHOWN.get(unit, unit) for target in _targets(column) for unit in _FACTORS[target]))


def in_header(header: str, column: str) -> Conversion | None:
    """The unit with which a header such as 'Length (cm)' ends, if it suits our `column`."""
    words = plain(header).split("_")
    endings = ["_".join(words[-size:]) for size in (2, 1) if len(words) > size and target_of(column)]
    return next((found for ending in endings if (found := conversion(column, ending))), None)


def _targets(column: str) -> list[str]:
    target = target_of(column)
    return [target] if target else list(_FACTORS)
