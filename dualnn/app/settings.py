"""From Hydra's configuration, or an earlier run's, to the objects that a run needs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from dualnn.adaptive.assessment import References
from dualnn.analysis.problem import KEYS as PROBLEM_KEYS
from dualnn.analysis.problem import Problem
from dualnn.app.clock import Clock, time_limit
from dualnn.app.composition import Composition, require_parameter
from dualnn.app.config_file import CONFIG, with_rows
from dualnn.choices import SOLVERS, default_solver
from dualnn.errors import ProblemError
from dualnn.io.checkpoint import FILE
from dualnn.io.export import FORMATS, checked_points
from dualnn.io.migrations import upgrade_config
from dualnn.language.parsing.scope import suggestion
from dualnn.nn.models import MLP, MODELS, FixedModel, Model
from dualnn.results.solution import Solution
from dualnn.solve import Request, references_for, run
from dualnn.solving.budget import Budget
from dualnn.solving.job import Monitor, Solver
from dualnn.training.pinn import PINN

KEYS = (
    *("problem", "problem_file", "method", "model", "solver", "pinn", "tol", "budget"),
    *("seed", "device", "resume", "start", "describe", "export", "export_points"),
)
CHANGEABLE_ON_RESUMING = ("resume", "device", "export", "export_points", "describe")
METHODS = ("dual", "pinn", "compare")


def _checked(values: Any, known: Iterable[str], prefix: str = "") -> dict[str, Any]:
    """Hydra accepts `+typo=1`, so keys are checked here."""
    if not isinstance(values, Mapping):
        raise ProblemError(f"'{prefix[:-1]}' is a group of keys; see --help.")
    for key in values:
        if key not in known:
            raise ProblemError(f"Unknown key '{prefix}{key}'. {suggestion(key, known)}")
    return dict(values)


def _keys(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _built(kind: Any, values: Any, group: str) -> Any:
    options = _checked(values, ["name", *_keys(kind)], f"{group}.")
    return kind(**{key: value for key, value in options.items() if key != "name"})


def _named(kinds: Mapping[str, Any], values: Any, group: str, default: str = "") -> Any:
    given = values if isinstance(values, Mapping) else {}
    name = str(given.get("name") or default)
    if name not in kinds:
        raise ProblemError(f"Unknown {group} '{name}'. {suggestion(name, kinds)}")
    for key in set(given) - set(_keys(kinds[name])):
        if owners := [other for other, kind in kinds.items() if key in _keys(kind)]:
            raise ProblemError(
                f"{group}={name} has no key '{key}'; choose among {', '.join(owners)}."
            )
    return _built(kinds[name], values, group)


def _solver_for(model: Model, values: Any) -> str:
    """The model's default solver, unless keys are given that only `varpro` has."""
    default = default_solver(model)
    given = set(values) - {"name"} if isinstance(values, Mapping) else set()
    if default == "learned_base" and given & (
        set(_keys(SOLVERS["varpro"])) - set(_keys(SOLVERS[default]))
    ):
        return "varpro"
    return default


def _problem(values: dict[str, Any], name: str) -> Problem:
    """The chosen problem, or that of `problem_file` with the parameters set beside it."""
    given = _checked(values["problem"], PROBLEM_KEYS, "problem.")
    if not values["problem_file"]:
        return Problem.from_dict(given, name=name)
    for key in given:
        require_parameter(f"problem.{key}")
    problem, parameters = Problem.from_file(str(values["problem_file"])), given.get("parameters")
    if not isinstance(parameters, Mapping | None):
        raise ProblemError("problem.parameters must map names to values.")
    return problem.with_parameters(**parameters) if parameters else problem


def _check_export(values: dict[str, Any], problem: Problem) -> None:
    """Before the solve, which may be long."""
    if values["export"] not in (None, *FORMATS):
        raise ProblemError(f"export must be one of {', '.join(FORMATS)}.")
    if checked_points(problem.box.axes, values["export_points"]) and not values["export"]:
        raise ProblemError("export_points needs a format; add export=csv, npz or vtk.")


def run_folder_of(resume: object) -> Path:
    path = Path(str(resume))
    return path.parent if path.name == FILE else path


def _earlier(values: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """The configuration of the run to resume. Only what leaves its result alone may change."""
    file = run_folder_of(values["resume"]) / CONFIG
    try:
        earlier = _checked(yaml.safe_load(file.read_text(encoding="utf-8")), KEYS)
        earlier = upgrade_config(earlier)
        earlier |= {key: earlier[key] for key in KEYS}
        earlier["problem"] = with_rows(earlier["problem"], file.parent)
    except (OSError, ValueError, KeyError, yaml.YAMLError):
        raise ProblemError(f"{file} is missing or damaged; give resume= a run's folder.") from None
    for key in keys:
        if key.startswith("budget."):
            earlier["budget"][key[7:]] = values["budget"][key[7:]]
        elif (top := key.split(".")[0]) in CHANGEABLE_ON_RESUMING:
            earlier[top] = values[top]
        else:
            raise ProblemError(
                f"A resumed run keeps its settings; leave out {key}, or start afresh."
            )
    return earlier | {"problem_file": None}


@dataclass(frozen=True)
class Settings:
    """`values` is the resolved configuration, from which a run can be resumed.

    All solves of the run share its `references`.
    """

    values: dict[str, Any]
    problem: Problem
    model: Model
    solver: Solver
    pinn: PINN
    references: References
    clock: Clock

    @classmethod
    def read(cls, composition: Composition, started: float) -> "Settings":
        """Those of a run that has `started`; or TimeIsUp, if its problem takes too long to pose."""
        values, keys = upgrade_config(_checked(composition.values, KEYS)), composition.keys
        if values["resume"]:
            values, keys = _earlier(values, keys), []
        if values["method"] not in METHODS:
            raise ProblemError(
                f"Unknown method '{values['method']}'. {suggestion(str(values['method']), METHODS)}"
            )
        unused = {"pinn": ("model.", "solver"), "dual": ("pinn.",)}.get(values["method"], ())
        for key in (key for key in keys if key.startswith(unused)):
            raise ProblemError(
                f"method={values['method']} does not use {key}; a PINN's keys are pinn.*."
            )
        budget = _built(Budget, values["budget"], "budget")
        clock = Clock(budget, started, bool(values["export"]))
        with time_limit(clock.for_reading()):
            problem = _problem(values, composition.choice)
        model = _named(MODELS, values["model"], "model")
        _check_export(values, problem)
        if values["method"] == "compare" and isinstance(model, FixedModel):
            if any(key.startswith("model") for key in keys):
                raise ProblemError(
                    "In method=compare, model= is the trained one: repu_free, kan or mlp."
                )
            model = MLP()
        solver = _named(SOLVERS, values["solver"], "solver", _solver_for(model, values["solver"]))
        pinn = _built(PINN, values["pinn"], "pinn")
        for group, kinds, choice in ("model", MODELS, model), ("solver", SOLVERS, solver):
            label = next(label for label, kind in kinds.items() if type(choice) is kind)
            values[group] = {"name": label, **asdict(choice)}
        values |= {"problem": problem.to_dict(), "pinn": asdict(pinn)}
        return cls(values, problem, model, solver, pinn, references_for(problem, budget), clock)

    def solve(
        self,
        folder: Path,
        monitor: Monitor,
        model: Any,
        solver: Any,
        part: str = "",
        budget: Budget | None = None,
        shard: bool = False,
    ) -> Solution:
        """Solve into a run's folder, or its subfolder `part`, resuming if that was asked for."""
        values, resume = self.values, None
        if values["resume"] and (file := run_folder_of(values["resume"]) / part / FILE).exists():
            resume = file
        request = Request(
            values["tol"],
            model,
            solver,
            monitor=monitor,
            seed=values["seed"],
            device=values["device"],
            checkpoint=folder / part / FILE,
            resume=resume,
            start=self._start(part) if solver is not None else None,
            shard=shard,
            budget=budget,
        )
        return run(request, self.references)

    def _start(self, part: str) -> Path | None:
        """The run whose weights to begin with; of a comparison, the same part."""
        if not self.values["start"]:
            return None
        return (
            run_folder_of(self.values["start"]) / part if part else Path(str(self.values["start"]))
        )
