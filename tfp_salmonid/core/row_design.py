"""The design of a model that has a row for each observation, as users' models do by default."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config, Data
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.covariates import read_covariate
from tfp_salmonid.data.records import COVARIATE_COLUMNS, RECORD_TABLES, read_records
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, ModelError, counted, listing
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import configured_rate
from tfp_salmonid.formulas.grid import Grid, codes
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.terms.levels import Levels
from tfp_salmonid.formulas.terms.yearly import Yearly

# The curvature is dense in the variables that no block owns, and its time grows with their cube.
MAX_ROWS, MAX_SHARED = 500_000, 3000
READERS = {
    "text": lambda table, column: table.names(column),
    "number": lambda table, column: table.numbers(column, required=True),
    "optional number": lambda table, column: table.numbers(column),
    "count": lambda table, column: table.numbers(column, 0, whole=True, required=True).astype(int),
    "date": lambda table, column: table.dates(column),
}
# A fish table with this column holds the rows as `prepare` left them, which it would be wrong to prepare again.
SIMULATED = "simulated_row"
_ENGINE_ARRAYS = ("unit_zeros", "unit_weight", "block_units", "block_reference")


class RowDesign(Design):
    """`rows` are those of `Model.prepare`, joined to their covariates. Every rate has a value in each."""

    has_fish_covariates = True

    def __init__(self, model: type[Model], config: Config, sources: Sources) -> None:
        super().__init__(model, config)
        _refuse_bad_names(self.model)
        self.notes, self._sources = sources.notes, sources
        self.is_simulated = sources.tables["fish"].has(SIMULATED)
        wanted = self._simulated_columns() if self.is_simulated else model.tables
        self.frames = {kind: self._read(kind, columns) for kind, columns in wanted.items()}
        self.rows = self._with_covariates(prepared := self._prepared(), config)
        self.joined = [name for name in self.rows if name not in prepared]
        self.priors = Priors(config.priors)
        self.parameters = self.chosen_priors(self.model.parameters())
        grid = self._grid()
        self.rates = {s.name: configured_rate(s, config, grid, self.priors, self.notes) for s in self.model.submodels()}
        self.priors.refuse_unknown()
        self.unit_block = self._blocks()
        self._refuse_too_many_shared()

    @staticmethod
    def columns(model: type[Model]) -> Mapping[str, Collection[str]]:
        allowed = [kind for kind in Data.model_fields if kind not in RECORD_TABLES]
        if "fish" not in model.tables or set(model.tables) - set(allowed):
            raise ModelError(f"{model.name}.tables needs 'fish', and may have only {listing(allowed, 12)}.")
        for columns in model.tables.values():
            if not isinstance(columns, Mapping) or set(columns.values()) - set(READERS):
                raise ModelError(
                    f'{model.name}.tables: give each column its kind, as in {{"fish": {{"site": "text"}}}}. The kinds '
                    f"are {listing(map(repr, READERS))}."
                )
        return {**model.tables, **RECORD_TABLES}

    def summary(self) -> list[str]:
        lines = [f"{kind.capitalize()}: {len(frame):,} rows" for kind, frame in self.frames.items()]
        sites = f" at {counted(self.rows['site'].nunique(), 'site')}" if "site" in self.rows else ""
        return [*lines, f"Observations: {len(self.rows):,}{sites}"]

    def overview(self) -> pd.DataFrame:
        numbers = self.rows.select_dtypes(["number", "bool"]).astype(float)
        return numbers.agg(["count", "mean", "min", "max"]).T.round(3).rename_axis("column").reset_index()

    def inputs(self) -> dict[str, pd.DataFrame]:
        own = {kind: frame.reset_index(names="file_row") for kind, frame in self.frames.items()}
        return own | self.records.as_understood()

    def arrays(self) -> dict[str, np.ndarray]:
        numbers, own = self.rows.select_dtypes(["number", "bool"]), self.rate_arrays()
        if taken := [name for name in numbers if name in (*own, *_ENGINE_ARRAYS)]:
            raise ModelError(f"{self.model.name}.prepare: the column name '{taken[0]}' is taken. Choose another.")
        columns = {str(name): column.to_numpy(float, na_value=np.nan) for name, column in numbers.items()}
        return columns | own | {"unit_zeros": np.zeros(len(self.rows))}

    def responses(self) -> list[str]:
        """The columns that the likelihood is of."""
        values = {name: np.full(len(self.rows), prior.quantile(0.5)) for name, prior in self.parameters.items()}
        values |= {name: np.full(len(self.rows), 0.5) for name in self.rates}
        return list(self.model.likelihood(*as_tensors((values, self.arrays()))))

    def _simulated_columns(self) -> dict[str, dict[str, str]]:
        table, declared = self._sources.tables["fish"], {"site": "text", "date": "date"} | self.model.tables["fish"]
        kinds = {name: declared.get(name, "covariate") for name in table.headers}
        # A simulated length may be negative, and a prepared column may have gaps.
        return {
            "fish": {name: "optional number" if kind in ("number", "count") else kind for name, kind in kinds.items()}
        }

    def _read(self, kind: str, columns: Any) -> pd.DataFrame:
        if kind not in self._sources.tables:
            raise InputError(
                f"'data.{kind}' is missing, and the {self.model.name} model needs it. Add it under [data]."
            )
        table: Table = self._sources.tables[kind]
        table = table.filtered()
        table.require(*(name for name, form in columns.items() if form != "optional number"))
        frame = pd.DataFrame({name: READERS.get(form, read_covariate)(table, name) for name, form in columns.items()})
        others = [name for name in self._sources.variables if name not in columns and table.has(name)]
        return frame.assign(**{name: read_covariate(table, name) for name in sorted(others)})

    def _prepared(self) -> pd.DataFrame:
        frames, name = {kind: frame.copy() for kind, frame in self.frames.items()}, self._name
        rows = frames["fish"] if self.is_simulated else self.model.prepare(frames)
        if not isinstance(rows, pd.DataFrame) or rows.columns.has_duplicates:
            raise ModelError(f"{self.model.name}.prepare must return a DataFrame, with each column name once.")
        if not 0 < len(rows) <= MAX_ROWS:
            raise InputError(
                f"{name}: the {self.model.name} model finds {len(rows):,} observations in it, and takes from 1 to "
                f"{MAX_ROWS:,}. Check the table, and `where`."
            )
        if len(rows) != len(fish := self.frames["fish"]):
            self.notes.append(f"{name}: the model makes {counted(len(rows), 'observation')} of its {len(fish):,} rows.")
        if "year" not in rows and "date" in rows and pd.api.types.is_datetime64_any_dtype(rows["date"]):
            rows = rows.assign(year=rows["date"].dt.year)
        for key in {"site", "year"} & set(rows):
            if rows[key].isna().any() or (
                key == "year" and (pd.to_numeric(rows[key], errors="coerce") % 1).ne(0).any()
            ):
                raise ModelError(f"{self.model.name}.prepare: every row needs a {key}, and a year is a whole number.")
        kinds = {name: object for name in rows.select_dtypes("category")} | {"site": str, "year": int}
        return rows.reset_index(drop=True).astype({name: kind for name, kind in kinds.items() if name in rows})

    def _with_covariates(self, rows: pd.DataFrame, config: Config) -> pd.DataFrame:
        sites = list(rows["site"].unique()) if "site" in rows else []
        self.records = records = read_records(config, self._sources, sites)
        if records.covariates is None and records.sites is None and not config.covariates:
            return rows
        if "year" not in rows and (config.covariates or "year" in getattr(records.covariates, "columns", ())):
            raise InputError(f"{self._name}: covariates by year need a column `year` or `date` in the model's rows.")
        years = sorted(set(rows["year"])) if "year" in rows else [0]
        cells = yearly_covariates(records, config, sites, years, self.notes)
        keys = [*rows.filter(COVARIATE_COLUMNS)]
        if both := sorted(set(cells) & set(rows) - set(keys)):
            raise InputError(f"{self._name}, column '{both[0]}': a covariate has the same name. Rename one of them.")
        return rows.merge(cells if "year" in rows else cells.drop(columns="year"), how="left", on=keys)

    @property
    def _name(self) -> str:
        return self._sources.tables["fish"].name

    def _grid(self) -> Grid:
        unit, frame = self.model.unit_name, self.rows.select_dtypes(exclude="datetime")
        numbers = list(range(1, len(frame) + 1))
        if unit in frame:
            raise ModelError(f"{self.model.name}.unit_name: '{unit}' is also a column. Choose another name.")
        source = " or ".join(table.name for kind, table in self._sources.tables.items() if kind != "environment")
        frame, others = frame.assign(**{unit: numbers}), self.records.covariate_columns
        return Grid(
            {unit: numbers},
            frame,
            np.ones(len(frame), bool),
            source,
            others,
            has_blocks=False,
            noun=unit,
            river=self.records.river,
        )

    def _blocks(self) -> np.ndarray:
        """Makes local the random effects of the model's `block`, and gives each row's block."""
        block, found = self.model.block, np.zeros(len(self.rows), int)
        if block is not None and block not in (*self.rows, self.model.unit_name):
            raise ModelError(f"{self.model.name}.block: '{block}' is not a column of the model's rows.")
        for rate in self.rates.values():
            if _localise(rate, block):
                found = codes(rate.grid.frame, block)
        return found

    def _refuse_too_many_shared(self) -> None:
        shared = sum(variable.size for variable in self.joint().variables if not variable.local)
        if not 0 < shared <= MAX_SHARED:
            raise InputError(
                f"The {self.model.name} model has {shared:,} variables that all rows share, and the limits are 1 and "
                f"{MAX_SHARED:,}. Use fewer random effects, or set the model's `block` to the column with most levels."
            )


def _localise(rate: Rate, block: str | None) -> bool:
    own = [term for term in rate.random if isinstance(term, Yearly | Levels) and term.owners(rate) == [block]]
    for term in own:
        rate.change_variable(term, local=True)
    return bool(own)


def _refuse_bad_names(model: Model) -> None:
    names = [each.name for each in model.parameters()] + [rate.name for rate in model.submodels()]
    made = [name for rate in model.submodels() for name in (f"typical_{rate.name}", f"{rate.name}_effect")]
    for name in names:
        is_word = name.isidentifier() and name.isascii() and name[0] != "_"
        if not is_word or names.count(name) > 1 or name in (*made, "effect", "log_likelihood", "chain", "draw", "term"):
            raise ModelError(f"{model.name}: '{name}' is taken, or is not one plain word. Choose another name.")
    for rate in model.submodels():
        if rate.link not in ("log", "logit", "identity"):
            raise ModelError(f'{model.name}: the link of \'{rate.name}\' must be "log", "logit" or "identity".')
