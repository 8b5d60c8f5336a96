"""The validated config. A model's own `[options]` are validated by that model."""

import codecs
import datetime
import functools
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PrivateAttr,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from tfp_salmonid.errors import InputError, suggest

MAX_CONFIG_BYTES = 1_000_000


class Section(BaseModel):
    """A frozen table of settings that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Visit(Section):
    site: Annotated[str, BeforeValidator(str)]
    date: datetime.date


def _conditions(where: dict[str, Any]) -> dict[str, Any]:
    for column, condition in where.items():
        values = condition["not"] if isinstance(condition, dict) and set(condition) == {"not"} else condition
        if values is condition and isinstance(values, dict):
            values = list(values.values()) if set(values) <= {"min", "max"} else []
        values = values if isinstance(values, list) else [values]
        if not values or not all(isinstance(value, str | int | float | datetime.date) for value in values):
            raise ValueError(
                f"'{column}' needs a value, a list of values, {{ not = ... }} or {{ min = ..., max = ... }}"
            )
    return where


def _as_text(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_text(part) for key, part in value.items()}
    return list(map(_as_text, value)) if isinstance(value, list) else str(value) if isinstance(value, Path) else value


Where = Annotated[dict[str, Any], AfterValidator(_conditions)]
Names = str | Annotated[list[str], Field(min_length=1, max_length=2000)]
# One name, several, or some for each site.
BySite = Annotated[Names | Annotated[dict[str, Names], Field(min_length=1)], BeforeValidator(_as_text)]
Marks = list[str | int | float]


def listed(names: str | list[str] | Mapping[str, str | list[str]] | None) -> list[str]:
    if isinstance(names, Mapping):
        return [name for own in names.values() for name in listed(own)]
    return [names] if isinstance(names, str) else list(names or ())


class Join(Section):
    """Another table, whose columns are looked up by a key. A table of keys gives each one's name there."""

    path: Annotated[Names, BeforeValidator(_as_text)]
    on: Names | Annotated[dict[str, str], Field(min_length=1)]
    sheet: Names | None = None

    def pairs(self) -> dict[str, str]:
        return self.on if isinstance(self.on, dict) else {key: key for key in listed(self.on)}


class Factor(Section):
    """Brings some rows of a column to the scale of the others, as total lengths to fork lengths."""

    column: str
    where: Where
    times: float = Field(gt=0)


class Source(Section):
    """Where one table comes from, and how to read it."""

    path: BySite | None = None
    sheet: BySite | None = None
    join: Annotated[list[Join], BeforeValidator(lambda one: [one] if isinstance(one, dict) else one)] = []
    columns: dict[str, BySite] = {}
    ignore: list[str] = []
    # Columns that `init` could not place. Each is refused until it is used or ignored.
    undecided: list[str] = []
    repeats: Literal["drop", "keep"] | None = None
    count_per: str | None = None
    doubtful_days: Literal["drop", "keep"] | None = None
    fill_down: list[str] = []
    units: dict[str, str] = {}
    factors: list[Factor] = []
    pass_columns: list[str] | dict[str, list[str]] = []
    ring_columns: list[str] = []
    missing: Marks | dict[str, Marks] = []
    where: Where = {}
    skip_surveys: list[Visit] = []
    date_format: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    crs: Annotated[str, BeforeValidator(lambda code: f"EPSG:{code}" if isinstance(code, int) else code)] | None = None
    max_snap_m: float | None = Field(default=None, gt=0)
    outlets: list[Annotated[str, BeforeValidator(str)]] = []

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("that encoding is unknown. Use a name such as 'cp1250'") from None


SourceOrPath = Annotated[
    Source | None, BeforeValidator(lambda value: {"path": value} if isinstance(value, str | Path | list) else value)
]


class Data(Section):
    fish: SourceOrPath = None
    surveys: SourceOrPath = None
    sites: SourceOrPath = None
    reaches: SourceOrPath = None
    environment: SourceOrPath = None
    covariates: SourceOrPath = None
    air: SourceOrPath = None
    locations: SourceOrPath = None
    emigration: SourceOrPath = None
    scale_pairs: SourceOrPath = None
    scale_checks: SourceOrPath = None


class Window(Section):
    """A yearly covariate summarised from a daily series."""

    series: str
    start: str = "01-01"
    end: str = "12-31"
    statistic: Literal[
        "mean", "min", "max", "sum", "degree_days", "days_above", "days_below", "days_below_q90", "days_above_q10"
    ] = "mean"
    threshold: float | None = None
    lag: int = Field(default=0, ge=0, le=20)
    site: str | None = None
    gaps: Literal["seasonal", "scaled"] = "seasonal"
    min_coverage: float = Field(default=0.8, gt=0, le=1)

    @field_validator("start", "end")
    @classmethod
    def _month_and_day(cls, text: str) -> str:
        try:
            return datetime.date.fromisoformat(f"2001-{text}").strftime("%m-%d")
        except ValueError:
            raise ValueError('write a day that every year has as "MM-DD", such as "06-01"') from None

    @model_validator(mode="after")
    def _threshold_suits(self) -> Self:
        if self.threshold is None and self.statistic in ("days_above", "days_below"):
            raise ValueError(f"{self.statistic} needs a threshold, such as threshold = 20")
        if self.threshold is not None and self.statistic not in ("degree_days", "days_above", "days_below"):
            raise ValueError("a threshold goes only with the statistic degree_days, days_above or days_below")
        return self


class Competitor(Section):
    """A class of fish whose abundance, from the depletion model, is a covariate."""

    species: str | list[str] | None = None
    ages: list[Annotated[int, Field(ge=0)]] | None = Field(default=None, min_length=1)
    # From the first length up to, but not including, the second.
    min_length_mm: float | None = Field(default=None, ge=0)
    max_length_mm: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _lengths_ordered(self) -> Self:
        if self.max_length_mm is not None and (self.min_length_mm or 0) >= self.max_length_mm:
            raise ValueError("min_length_mm must be below max_length_mm")
        return self


class Search(Section):
    """How the candidates under [screen] are searched and scored."""

    method: Literal["auto", "ranked", "all", "forward", "backward", "staged", "listed"] = "auto"
    sets: list[list[str]] = []
    options: dict[str, list[str | int | bool]] = {}
    max_correlation: float = Field(default=0.7, gt=0, le=1)
    leave_out: str = "auto"
    folds: int | None = Field(default=None, ge=2, le=1000)
    confirm: int = Field(default=0, ge=0, le=20)
    criterion: Literal["evidence", "loo", "waic"] = "evidence"
    placebos: int = Field(default=200, ge=0, le=5000)

    @field_validator("placebos")
    @classmethod
    def _enough_placebos(cls, count: int) -> int:
        if 0 < count < 20:
            raise ValueError("with under 20 placebos, no term could beat 95% of them. Ask for more, or for 0")
        return count

    @model_validator(mode="after")
    def _listed_has_sets(self) -> Self:
        if self.method == "listed" and not self.sets:
            raise ValueError('the method "listed" needs sets, such as [["growth:flow"], []]')
        return self


class Hmc(Section):
    chains: int = Field(default=4, ge=2, le=1024)
    warmup: int = Field(default=300, ge=20, le=100_000)
    draws: int = Field(default=500, ge=20, le=100_000)
    max_draws: int | None = Field(default=None, ge=20, le=100_000)
    target_accept: float = Field(default=0.85, ge=0.5, lt=1)
    max_tree_depth: int = Field(default=9, ge=2, le=12)
    sampler: Literal["auto", "static", "nuts", "blocks", "lockstep"] = "auto"
    device: Literal["auto", "cpu", "gpu", "tpu"] = "auto"
    precision: Literal["auto", "float32", "float64"] = "auto"

    @model_validator(mode="after")
    def _cap_holds(self) -> Self:
        if "draws" in self.model_fields_set and self.max_draws and self.draws > self.max_draws:
            raise ValueError("draws is above max_draws; raise max_draws")
        return self

    def cap(self, parameters: int) -> int:
        """The most draws a chain. By default, as many as keep a large model's draws within about 1 GB."""
        return self.max_draws or max(self.draws, min(max(80_000_000 // parameters, 4000), 40_000) // self.chains)


class Simulation(Section):
    sites: int = Field(default=6, ge=1, le=5000)
    years: int = Field(default=12, ge=1, le=100)
    first_year: int = Field(default=2001, ge=1900, le=2100)
    passes: int = Field(default=2, ge=1, le=10)
    area_m2: float = Field(default=500.0, gt=0, le=100_000)
    # For models of individual fish: how many, and how many occasions a year.
    fish: int = Field(default=1000, ge=1, le=500_000)
    seasons: int = Field(default=4, ge=1, le=12)
    # A river of so many reaches round the sites, for totals and maps.
    reaches: int = Field(default=0, ge=0, le=20_000)
    aged_share: float = Field(default=0.0, ge=0, le=1)
    covariates: dict[str, Literal["site", "year", "site:year"]] = {}
    effects: dict[str, float] = {}
    truth: dict[str, float | list[float]] = {}


class Impact(Section):
    model_config = ConfigDict(serialize_by_alias=True)

    name: str = Field(min_length=1)
    sites: list[Annotated[str, BeforeValidator(str)]] = Field(min_length=1)
    start: int = Field(alias="from", ge=1800, le=2200)


class Status(Section):
    by: str | None = None
    benchmarks: dict[str, NonNegativeFloat | dict[str, NonNegativeFloat]] = {}
    impacts: list[Impact] = Field(default=[], max_length=100)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({impact.name for impact in self.impacts}) < len(self.impacts):
            raise ValueError("give each impact a name of its own")
        return self


class Config(Section):
    model: str
    data: Data = Data()
    options: dict[str, Any] = {}
    formulas: dict[str, str] = {}
    screen: dict[str, list[str]] = {}
    priors: dict[str, str] = {}
    covariates: dict[str, Window] = {}
    # Whether a covariate's gaps are estimated within the fit, or take its mean.
    impute: bool = True
    competitors: dict[str, Competitor] = {}
    status: Status = Status()
    search: Search = Search()
    hmc: Hmc = Hmc()
    simulate: Simulation = Simulation()
    _added_terms: dict[str, list[str]] | None = PrivateAttr(None)

    @property
    def added_terms(self) -> dict[str, list[str]] | None:
        """What each default formula gains; None if that is to be worked out from the data."""
        return self._added_terms

    def with_added_terms(self, terms: dict[str, list[str]]) -> "Config":
        """A saved run keeps the terms that it was fitted with, and a simulation has none."""
        settled = self.model_copy()
        settled._added_terms = terms
        return settled


@functools.cache
def with_tables(names: tuple[str, ...]) -> type[Config]:
    """A config whose [data] also takes a model's own tables."""
    own: dict[str, Any] = {name: (SourceOrPath, None) for name in names if name not in Data.model_fields}
    data = create_model("Data", __base__=Data, **own)
    return create_model("Config", __base__=Config, data=(data, data())) if own else Config


S = TypeVar("S", bound=Section)


def validate(section: type[S], values: Mapping[str, Any], prefix: str = "") -> S:
    """Build a section, or raise an `InputError` that lists every bad key."""
    try:
        return section.model_validate(dict(values))
    except ValidationError as error:
        raise ConfigError("\n".join(_explain(section, prefix, dict(item)) for item in error.errors())) from None


class ConfigError(InputError):
    """An error in the settings. The caller that knows the config's file name adds it."""


def read_config(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_CONFIG_BYTES:
            raise ConfigError("this file is over 1 MB, so it is not a config. Give the .toml file.")
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"cannot read the config ({error.strerror}). Check its path.") from None
    except UnicodeError:
        raise ConfigError("the config is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f"not valid TOML: {error}. Put text in quotes, and write paths with / rather than \\."
        ) from None


def _explain(section: type[Section], prefix: str, item: dict[str, Any]) -> str:
    location = [str(part) for part in item["loc"]]
    key = ".".join([prefix, *location] if prefix else location)
    if item["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {suggest(location[-1], _keys_at(section, location[:-1]))}"
    if item["type"] == "missing":
        return f"'{key}' is missing. Add it."
    if item["type"] == "value_error":
        return f"'{key}': {item['ctx']['error']}."
    return f"'{key}' is {item['input']!r}. {item['msg'].replace('Input', 'It')}."


def _keys_at(section: type[Section], location: list[str]) -> list[str]:
    for part in location:
        if part in section.model_fields:
            annotation = section.model_fields[part].annotation
            inner: list[Any] = [kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields")]
            section = inner[0] if inner else section
    return [field.alias or name for name, field in section.model_fields.items()]
