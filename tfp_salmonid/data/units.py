"""Units that a config declares, and their conversion to the package's own."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from tfp_salmonid.data.io.grid import plain, without_serial

_FOOT = 0.3048
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4, "ft": 304.8}
# For each of our units, which is also how a column's name ends: how many of it make one of theirs.
_FACTORS = {
    "mm": _LENGTHS,
    "m": {unit: millimetres / 1000 for unit, millimetres in _LENGTHS.items()} | {"km": 1000.0, "mi": 1609.344},
    "g": {"g": 1.0, "kg": 1000.0, "oz": 28.349523125, "lb": 453.59237},
    "c": {"c": 1.0, "f": 5 / 9},
    "m2": {"m2": 1.0, "ha": 10_000.0, "ft2": _FOOT**2, "acre": 43_560 * _FOOT**2},
    "m3s": {"m3s": 1.0, "l_s": 0.001, "cfs": _FOOT**3},
}
_SHOWN = {"c": "C", "f": "F", "m3s": "m3/s", "l_s": "l/s"}
_SPELLINGS = {
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("millimetre", "millimetres", "millimeter", "millimeters"), "mm"),
    **dict.fromkeys(("centimetre", "centimetres", "centimeter", "centimeters"), "cm"),
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("fahrenheit", "degf", "deg_f", "degrees_f", "degrees_fahrenheit"), "f"),
    **dict.fromkeys(("celsius", "degc", "deg_c", "degrees_c", "degrees_celsius"), "c"),
    **dict.fromkeys(
        ("m3_s", "cms", "cumecs", "m_3_s", "m3_sec", "cubic_metres_per_second", "cubic_meters_per_second"), "m3s"
    ),
    **dict.fromkeys(("ft3_s", "ft3s", "ft_3_s", "cubic_feet_per_second"), "cfs"),
    **dict.fromkeys(("sq_ft", "sqft", "square_feet", "square_foot"), "ft2"),
    **dict.fromkeys(("sq_m", "sqm", "m_2", "square_metre", "square_metres", "square_meter", "square_meters"), "m2"),
    **{"lbs": "lb", "acres": "acre", "grams": "g", "hectare": "ha", "hectares": "ha", "lps": "l_s"},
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


def shown(column: str, declared: str | None) -> str:
    """The unit in which the package holds a column, if that is known."""
    found = conversion(column, declared or target_of(column) or "")
    return found.target if found else ""


def choices(column: str) -> list[str]:
    return list(dict.fromkeys(_SHOWN.get(unit, unit) for target in _targets(column) for unit in _FACTORS[target]))


def in_header(header: str, column: str) -> Conversion | None:
    """The unit of a header such as 'Length (cm)', in brackets or at its end, if it suits our `column`."""
    words = plain(header := without_serial(header)).split("_")
    endings = ["_".join(words[-size:]) for size in (4, 3, 2, 1) if len(words) > size]
    return stated("", [*re.findall(r"[(\[](.*?)[)\]]", header), *endings], column)


def stated(header: str, below: Sequence[str], column: str) -> Conversion | None:
    """The unit that a file gives for our `column`, in its header or in the rows of words below that."""
    found = (conversion(column, unit) for unit in below if target_of(column))
    return next(filter(None, found), None) or (in_header(header, column) if header else None)


def _targets(column: str) -> list[str]:
    target = target_of(column)
    return [target] if target else list(_FACTORS)
