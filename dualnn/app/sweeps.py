"""What each job reports to the process that started it, and the table that ends a sweep."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dualnn.results.solution import Solution

VERDICTS = {0: "done", 1: "crashed", 2: "bad input", 3: "not converged"}


@dataclass
class JobResult:
    """One job's exit `status`, which stays 1 if it crashes, and its `results` as text."""

    number: int
    overrides: list[str]
    in_sweep: bool
    folder: str
    status: int = 1
    results: dict[str, str] = field(default_factory=dict)

    def take(self, solution: Solution) -> None:
        self.results = {
            "result": "converged" if solution.converged else "not converged",
            "estimate": f"{solution.error_estimate:.1e}",
            "unknowns": str(solution.unknowns),
            "seconds": f"{solution.seconds:.2f}",
            **{f"output {name}": f"{value:.8g}" for name, value in solution.outputs.items()},
        }

    def save(self, folder: str) -> None:
        """A launcher may run jobs in other processes, so outcomes come back as files."""
        with suppress(FileNotFoundError):  # on another machine
            Path(folder, f"{self.number}.json").write_text(json.dumps(asdict(self)), "utf-8")


def read_outcomes(folder: str) -> list[JobResult]:
    found = [JobResult(**json.loads(file.read_bytes())) for file in Path(folder).iterdir()]
    return sorted(found, key=lambda outcome: outcome.number)


def sweep_table(outcomes: Sequence[JobResult]) -> str:
    """A row for each job, with the overrides in which the jobs differ."""
    shared = set.intersection(*(set(outcome.overrides) for outcome in outcomes))
    rows = [
        {
            "job": str(outcome.number),
            "overrides": " ".join(text for text in outcome.overrides if text not in shared),
            "result": VERDICTS[outcome.status],
            **outcome.results,
        }
        for outcome in outcomes
    ]
    columns = [*dict.fromkeys(key for row in rows for key in row), "folder"]
    lines = [columns] + [
        [*(row.get(key, "") for key in columns[:-1]), outcome.folder]
        for row, outcome in zip(rows, outcomes, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
