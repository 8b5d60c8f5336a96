"""Parquet to a grid. arro3 is a tenth of pyarrow's size, and installing it does not change how pandas holds text."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from arro3.core import DataType
from arro3.io import read_parquet

from tfp_salmonid.data import grid
from tfp_salmonid.errors import InputError


def read(content: bytes, name: str) -> pd.DataFrame:
    """Rows are numbered by position, from 0, as in the DataFrame that they would make."""
    try:
        batches = read_parquet(io.BytesIO(content), batch_size=20_000)
        return grid.gather(name, batches.schema.names, _blocks(batches), 0)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise InputError(f"{name}: cannot read this Parquet file ({error}). Write it again, or as CSV.") from None


def _blocks(batches: Any) -> Iterator[Sequence[np.ndarray]]:
    for batch in batches:
        yield [_text(array) for array in batch.columns]


def _text(array: Any) -> np.ndarray:
    try:
        cells = array.cast(DataType.string()).to_pylist()
    except Exception:
        # Such as a geometry. It matters only if the column is used.
        return np.full(len(array), "(neither text, number nor date)", object)
    codes, values = pd.factorize(np.array(cells, object))
    if DataType.is_floating(array.type):
        values = ["" if value == "NaN" else value.removesuffix(".0") for value in values]
    return np.array([*values, ""], object)[codes]
