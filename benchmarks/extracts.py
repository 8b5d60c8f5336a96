"""Cuts the package's example data from the published files: python benchmarks/extracts.py

Rows are only chosen, and never changed.
"""

import tomllib

import pandas as pd
from common import FIELD_DATA, ROOT

OUT = ROOT / "tfp_salmonid" / "datasets"


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(FIELD_DATA / name, dtype=str, keep_default_na=False)


def main() -> None:
    captures, neon = read("westbrook/captures.csv"), read("neon_trout/fish.csv")
    is_kept = (captures["species"] == "bkt") | ((captures["species"] == "bnt") & (captures["season"] == "3"))
    captures = captures[is_kept & pd.to_numeric(captures["year"]).between(2002, 2014)]
    salmonids = tomllib.loads((ROOT / "configs" / "removal_neon.toml").read_text())["data"]["fish"]["where"]["species"]
    tables = {
        "westbrook/captures.csv": captures,
        "westbrook/environment.csv": read("westbrook/environment.csv")[["river", "date", "temperature_c", "flow_m3s"]],
        "westbrook/emigration.csv": read("westbrook/emigration.csv").loc[lambda t: t["tag"].isin(captures["tag"])],
        "neon_trout/fish.csv": neon[neon["species"].isin(salmonids)],
    }
    whole = "westbrook/occasions", "mack_creek/fish", "mack_creek/air_temperature", "neon_trout/surveys"
    tables |= {f"{name}.csv": read(f"{name}.csv") for name in (*whole, "hunder/increments", "hunder/scale_pairs")}
    census = {name: read(f"rivers/westbrook_census/{name}.csv") for name in ("fish", "surveys", "sites", "network")}
    census["fish"] = census["fish"].query("species == 'brook trout' and stage != 'unknown'")
    tables |= {f"westbrook_census/{name}.csv": table for name, table in census.items()}
    for name, table in tables.items():
        (OUT / name).parent.mkdir(exist_ok=True)
        table.to_csv(OUT / name, index=False, lineterminator="\n")
    for name in "westbrook", "westbrook_census":
        (OUT / name / "LICENSE").write_bytes((FIELD_DATA / "westbrook" / "LICENSE").read_bytes())

    # The tutorial's workbook has headers such as a crew would write.
    recent = pd.read_csv(FIELD_DATA / "mack_creek" / "fish.csv", parse_dates=["date"]).query("year >= 2015")
    headers = {
        "site": "Reach",
        "date": "Date",
        "pass": "Pass",
        "length_mm": "Fork length (mm)",
        "weight_g": "Weight (g)",
    }
    with pd.ExcelWriter(OUT / "mack_creek" / "trout.xlsx", engine="xlsxwriter", datetime_format="yyyy-mm-dd") as book:
        recent[list(headers)].rename(columns=headers).to_excel(book, sheet_name="Catch", index=False)
        book.sheets["Catch"].set_column(0, 4, 17)


if __name__ == "__main__":
    main()
