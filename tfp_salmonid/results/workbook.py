"""A run's main tables for Excel, which garbles accents when it opens a CSV file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

_MOST_ROWS, _MOST_LETTERS, _WIDEST = 1_048_575, 32_767, 60
_VERDICTS = {
    "FAILED": "FAILED. Do not rely on these numbers.",
    "approximate": "Approximate (ADVI). Fit by HMC before you publish.",
    "passed": "Passed.",
}


def write_workbook(
    info: Mapping[str, Any],
    estimates: pd.DataFrame,
    screen: pd.DataFrame | None,
    tables: Mapping[str, pd.DataFrame],
    path: Path,
) -> None:
    import xlsxwriter

    verdict = estimates["diagnostics"].iloc[0]
    about = [
        ("model", info["model"]),
        ("diagnostics", _VERDICTS[verdict]),
        (
            "intervals",
            "The columns lower and upper hold 95% intervals. Filter by quantity to see one at a time.",
        ),
        *((kind, text) for kind in ("failures", "warnings", "summary", "notes") for text in info[kind]),
        *(("formula", f"{rate} ~ {formula}") for rate, formula in info["formulas"].items()),
    ]
    sheets = {
        "estimates" + (f" {1 + first // _MOST_ROWS}" if first else ""): estimates[first : first + _MOST_ROWS]
        for first in range(0, len(estimates), _MOST_ROWS)
    }
    sheets |= {} if screen is None else {"screen": screen.assign(diagnostics=verdict)}
    sheets |= {name: tables[name] for name in ("status", "totals", "trends", "impacts") if name in tables}
    sheets["about"] = pd.DataFrame(about, columns=["topic", "text"])
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"constant_memory": True, "tmpdir": path.parent}) as book:
        heading = book.add_format({"bold": True, "bg_color": "#F8CBCB" if verdict == "FAILED" else "#E3F1FA"})
        for name, table in sheets.items():
            _fill(book, book.add_worksheet(name), table, heading)


def _fill(book: Any, sheet: Any, table: pd.DataFrame, heading: Any) -> None:
    """Text is always written as text, so that a site called =A1 or 007 stays as it is."""
    for place, (name, column) in enumerate(table.items()):
        letters = max((len(text) for text in column.dropna().unique() if isinstance(text, str)), default=10)
        is_long = letters > _WIDEST and name == "text"
        style = book.add_format({"text_wrap": True, "valign": "top"}) if is_long else None
        sheet.set_column(
            place, place, 2 * _WIDEST if is_long else min(max(letters, len(str(name)) + 2) + 1, _WIDEST), style
        )
        sheet.write_string(0, place, str(name), heading)
    for row, cells in enumerate(table.astype(object).where(table.notna(), None).to_numpy().tolist(), 1):
        for place, cell in enumerate(cells):
            if isinstance(cell, bool):
                sheet.write_boolean(row, place, cell)
            elif isinstance(cell, int | float) and math.isfinite(cell):
                sheet.write_number(row, place, cell if isinstance(cell, int) else float(f"{cell:.7g}"))
            elif cell is not None and cell != "":
                sheet.write_string(row, place, str(cell)[:_MOST_LETTERS])
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
