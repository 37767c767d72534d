"""A run's `config.yaml`. Many rows of numbers lie beside it, since YAML would take minutes."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dualnn.io.export import write_csv
from dualnn.io.files import write_text

CONFIG, MEASUREMENTS, TABLE = "config.yaml", "measurements.csv", "table_*.csv"
MOST_ROWS = 1000
"""A table with more has a file of its own, which YAML would take a tenth of a second over."""


def write_config(folder: Path, settings: dict[str, Any]) -> None:
    problem = dict(settings["problem"])
    if data := problem.get("data"):
        write_csv(folder / MEASUREMENTS, {k: np.array(column, float) for k, column in data.items()})
        problem["data"] = MEASUREMENTS
    tables = problem["tables"] = dict(problem["tables"])
    for number, (name, (arguments, values)) in enumerate(tables.items(), 1):
        if len(values) > MOST_ROWS:  # by number, since a file system may not tell k from K
            tables[name] = TABLE.replace("*", str(number))
            write_csv(folder / tables[name], {"argument": arguments, "value": values})
    text = yaml.safe_dump(settings | {"problem": problem}, sort_keys=False, allow_unicode=True)
    write_text(folder / CONFIG, text)


def with_rows(problem: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The problem of a folder's configuration, with what lies beside that."""
    tables = {
        name: np.loadtxt(folder / rows, delimiter=",", skiprows=1, encoding="utf-8").T.tolist()
        for name, rows in problem.get("tables", {}).items()
        if isinstance(rows, str)
    }
    data = {"data": str(folder / MEASUREMENTS)} if problem.get("data") else {}
    return problem | {"tables": problem.get("tables", {}) | tables} | data
