"""Life-history constants by species. docs/species.md gives the source of each."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from tfp_salmonid.data.vocabulary import unaccented

Name = Literal[
    "brown_trout",
    "brook_trout",
    "rainbow_trout",
    "cutthroat_trout",
    "marble_trout",
    "atlantic_salmon",
    "coho_salmon",
    "arctic_charr",
    "grayling",
]
TEMPERATURES = ("temperature_min", "temperature_opt", "temperature_max")
_AMID_THE_PRESETS = (3.0, 15.0, 22.5)


@dataclass(frozen=True)
class Species:
    """None is a constant for which there is no source. The option's default then centres a wide prior on it."""

    # What crews call it, as a regular expression.
    spellings: str
    emergence_day: int | None
    emergence_length_mm: float | None
    temperatures: tuple[float | None, float | None, float | None]
    smolt_age: int | None = None

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        """What the preset sets, unless `given` does."""
        celsius = dict(zip(TEMPERATURES, self.temperatures, strict=True))
        own = {name: getattr(self, name) for name in ("emergence_day", "emergence_length_mm", "smolt_age")} | celsius
        if self.temperatures == (None,) * 3 and not set(TEMPERATURES) & set(given):
            own |= dict(zip(TEMPERATURES, _AMID_THE_PRESETS, strict=True))
        own["estimate_fry_length"] = self.emergence_length_mm is None and "emergence_length_mm" not in given
        own["estimate_temperatures"] = any(value is None and name not in given for name, value in celsius.items())
        return {name: value for name, value in own.items() if value is not None}


PRESETS: dict[str, Species] = {
    "brown_trout": Species(
        r"(brown|sea) ?trout|trutta|bnt|\w*fario|bachforelle|[oa]rret|aure|oring", 75, 30.0, (3.56, 13.11, 19.48)
    ),
    "brook_trout": Species(r"brook ?(trout|charr?)|fontinalis|bkt|ebt", 80, None, (None, 13.9, 23.4)),
    "rainbow_trout": Species(r"rainbow|steelhead|mykiss|rbt|sthd?", 152, 28.0, (None, 13.1, 24.3)),
    "cutthroat_trout": Species(r"cutthroat|clarkii?|ctt?|cct|wct|cutt?", 182, 22.5, (None, 13.6, 19.6)),
    "marble_trout": Species(r"marble|marmorat(us|a)", None, None, (None, None, None)),
    "atlantic_salmon": Species(
        r"atlantic salmon|^salmon$|salar|ats|saumon|laks|lax|lachs", 105, 28.0, (0, 18.5, 24), 2
    ),
    "coho_salmon": Species(r"coho|kisutch|silver salmon", None, None, (None, None, 25.1), 1),
    "arctic_charr": Species(r"arctic charr?|^charr?$|alpinus|roye|roding", None, None, (1.8, 15.8, 22)),
    "grayling": Species(r"(?<!arctic )grayling|thymallus thymallus|asche|harr", 105, 17.0, (None, 17, None)),
}
UNNAMED = Species("", None, None, (None, None, None))


def recognised(label: str) -> str | None:
    """The preset that a species' name or code stands for, if only one does."""
    text = " ".join(re.findall(r"[a-z]+", unaccented(label)))
    found = [name for name, species in PRESETS.items() if re.search(rf"\b(?:{species.spellings})\b", text)]
    return found[0] if len(found) == 1 else None
