"""Count how often `converged` tells the truth, on public test sets and generated hard problems.

    python benchmarks/trust.py [PATTERN] [--seconds 10] [--jobs 1] [--seed 0] [--verbose]
    python benchmarks/trust.py PATTERN --scheme galerkin --save outcomes.jsonl
    python benchmarks/trust.py PATTERN --show     # the problems, as problem files
    python benchmarks/trust.py PATTERN --check    # test the true solutions, and solve nothing
    python benchmarks/trust.py crossed --count 200    # so many draws of each crossed family
    python benchmarks/trust.py crossed-fits/7 --seed 3 --reduce   # the plainest that fails alike

A crossed draw's full name selects it alone, and may go on as in /geometry=disc,units=none.
The exit status is 1 if a claim is false, or with --check if a true solution is in doubt.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import nullcontext
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

from hard.case import Case
from hard.catalogue import catalogue
from hard.crossing import families as crossed
from hard.verdict import Outcome, Verdict, judge

import dualnn

DOUBT = 0.05
"""The share of the tolerance by which a true solution may itself be uncertain."""

SCHEMES = "auto", "dual", "galerkin"

Result = TypeVar("Result")


def find(seed: int, name: str) -> Case:
    return crossed.build(seed, name) if crossed.is_crossed(name) else catalogue(seed)[name]


def solve_one(seed: int, seconds: float, scheme: str, name: str) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dualnn.ConvergenceWarning)
        return judge(find(seed, name), seconds, scheme)


def check_one(seed: int, name: str) -> tuple[str, float]:
    """The uncertainty of a problem's true solution, as a share of its tolerance."""
    case = find(seed, name)
    if case.truth is None:
        return name, 0.0
    return name, case.truth.uncertainty(case) / case.tol


def run(task: Callable[[str], Result], names: Sequence[str], jobs: int) -> Iterator[Result]:
    """The task's results as they finish. Each worker imports and builds everything once."""
    if jobs == 1:
        yield from map(task, names)
        return
    with ProcessPoolExecutor(jobs, mp_context=get_context("spawn")) as pool:
        for future in as_completed([pool.submit(task, name) for name in names]):
            yield future.result()


def table(outcomes: Sequence[Outcome]) -> str:
    """The counts by family and in total, in Markdown."""
    families: dict[str, Sequence[Outcome]] = {}
    for family in dict.fromkeys(outcome.family for outcome in outcomes):
        families[family] = [outcome for outcome in outcomes if outcome.family == family]
    families["total"] = outcomes
    skipped = any(outcome.verdict is Verdict.SKIPPED for outcome in outcomes)
    shown = [verdict for verdict in Verdict if skipped or verdict is not Verdict.SKIPPED]
    rows = [["family", "problems", *shown, "seconds"]]
    for family, members in families.items():
        counts = Counter(outcome.verdict for outcome in members)
        seconds = round(sum(outcome.seconds for outcome in members))
        rows.append([family, *map(str, [len(members), *(counts[v] for v in shown), seconds])])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    return "\n".join(lines)


def remarks(outcomes: Sequence[Outcome], seed: int) -> Iterator[str]:
    """The figures that only the crossed families have."""
    if drawn := [outcome.name for outcome in outcomes if crossed.is_crossed(outcome.name)]:
        met, possible = crossed.coverage(seed, drawn)
        yield f"{len(met)} of {len(possible)} compatible pairs of options have met."
    if outputs := sum(outcome.outputs for outcome in outcomes):
        within = sum(outcome.within for outcome in outcomes)
        yield f"{within} of {outputs} outputs of converged solutions are within the tolerance."


def benchmark(names: Sequence[str], options: argparse.Namespace) -> bool:
    """Solve and report. True if no claim is false."""
    finished = {}
    task = partial(solve_one, options.seed, options.seconds, options.scheme)
    with options.save.open("w", encoding="utf-8") if options.save else nullcontext() as file:
        for outcome in run(task, names, options.jobs):
            finished[outcome.name] = outcome
            if file:
                print(outcome.as_json(), file=file, flush=True)
            if options.verbose:
                print(outcome, file=sys.stderr, flush=True)
    outcomes = [finished[name] for name in names]
    print(table(outcomes), end="\n\n")
    for remark in remarks(outcomes, options.seed):
        print(remark, end="\n\n")
    for verdict in Verdict.FALSE, Verdict.CRASHED, Verdict.REFUSED, Verdict.FAILED:
        for outcome in outcomes:
            if outcome.verdict is verdict:
                print(f"- {outcome}")
    return all(outcome.verdict is not Verdict.FALSE for outcome in outcomes)


def check(names: Sequence[str], options: argparse.Namespace) -> bool:
    """Test the true solutions and report. True if none is in doubt."""
    doubtful = 0
    for name, share in run(partial(check_one, options.seed), names, options.jobs):
        sound = share <= DOUBT
        if not sound:
            doubtful += 1
        if options.verbose or not sound:
            print(f"{name}: the truth is uncertain by {share:.1e} of the tolerance", flush=True)
    print(f"{doubtful} of {len(names)} true solutions are in doubt.")
    return doubtful == 0


def reduce(name: str, options: argparse.Namespace) -> str:
    """The plainest form of a crossed draw that has the same verdict, as a problem file."""
    solve = cache(partial(solve_one, options.seed, options.seconds, options.scheme))
    verdict = solve(name).verdict
    name = crossed.reduce(options.seed, name, lambda simpler: solve(simpler).verdict is verdict)
    return f"# {solve(name)}\n{find(options.seed, name).as_file()}"


def select(options: argparse.Namespace) -> list[str]:
    pattern = options.pattern.pattern
    if crossed.is_crossed(pattern) and re.fullmatch(r"[\w-]+/[1-9]\d*(/[\w=,-]+)?", pattern):
        crossed.choice_of(options.seed, pattern)
        return [pattern]
    names = [*catalogue(options.seed), *crossed.names(options.count)]
    return [name for name in names if options.pattern.search(name)]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("pattern", nargs="?", default="", type=re.compile, help="selects by family/name")
    add("--seconds", type=float, default=10, help="the budget of each solve")
    add("--jobs", type=int, default=1, help="the number of processes")
    add("--seed", type=int, default=0, help="the seed of the generated families")
    add("--count", type=int, help="the number of draws of each crossed family")
    add("--scheme", choices=SCHEMES, default="auto", help="force one; skip what it cannot take")
    add("--save", type=Path, metavar="FILE", help="write each outcome as a line of JSON")
    add("--verbose", action="store_true", help="print a line for each problem as it finishes")
    add("--show", action="store_true", help="print the problems as problem files")
    add("--check", action="store_true", help="test the true solutions instead of the solver")
    add("--reduce", action="store_true", help="drop the features that a verdict does not need")
    options = parser.parse_args()
    if options.jobs < 1 or not options.seconds > 0:
        parser.error("--jobs and --seconds must be positive")
    try:
        names = select(options)
    except ValueError as error:
        parser.error(str(error))
    if not names:
        parser.error(f"no problem's name matches '{options.pattern.pattern}'")
    if options.show:
        print("---\n".join(find(options.seed, name).as_file() for name in names), end="")
        return 0
    if options.reduce:
        if not all(map(crossed.is_crossed, names)):
            parser.error("only the draws of crossed families can be reduced")
        print("---\n".join(reduce(name, options) for name in names), end="")
        return 0
    passed = check(names, options) if options.check else benchmark(names, options)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
