"""The Hydra application: from command-line overrides to a solve and an exit status."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from dualnn.app.export import FORMATS
from dualnn.app.gallery import built_in
from dualnn.app.run_folder import RunFolder
from dualnn.errors import ProblemError
from dualnn.problem.parser import suggestion
from dualnn.problem.problem import KEYS as PROBLEM_KEYS
from dualnn.problem.problem import Problem
from dualnn.solvers.budget import Budget
from dualnn.solvers.models import MODELS
from dualnn.solvers.solve import SOLVERS, solve

KEYS = ("problem", "problem_file", "model", "solver", "tol", "describe", "export", "budget")
BAD_INPUT, NOT_CONVERGED = 2, 3


def _folder_name(*, _root_: DictConfig) -> str:
    file = _root_.problem_file
    return Path(str(file)).stem if file else _root_.hydra.runtime.choices.problem


def _checked(values: Any, known: Iterable[str], prefix: str = "") -> dict[str, Any]:
    """Hydra accepts `+typo=1`, so keys are checked here."""
    if not isinstance(values, Mapping):
        raise ProblemError(f"'{prefix[:-1]}' is a group of keys; see --help.")
    for key in values:
        if key not in known:
            raise ProblemError(f"Unknown key '{prefix}{key}'. {suggestion(key, known)}")
    return dict(values)


def _build(values: Any, kinds: Mapping[str, Any], keys: Iterable[str], group: str) -> Any:
    options = _checked(values, ["name", *keys], f"{group}.")
    name = str(options.pop("name", None))
    if name not in kinds:
        raise ProblemError(f"Unknown {group} '{name}'. {suggestion(name, kinds)}")
    return kinds[name](**_checked(options, kinds[name].__dataclass_fields__, f"{group}."))


def _problem(settings: dict[str, Any]) -> Problem:
    """The chosen problem. Overridden parameters must be ones that its file declares."""
    hydra_config = HydraConfig.get()
    name = hydra_config.runtime.choices["problem"]
    original = (
        Problem.from_file(str(settings["problem_file"]))
        if settings["problem_file"]
        else built_in(name)
    )
    keys = [override.lstrip("+").split("=")[0] for override in hydra_config.overrides.task]
    prefix = "problem.parameters."
    changed = [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]
    if not settings["problem_file"]:
        _checked(dict.fromkeys(changed), original.parameters, prefix)
        return Problem.from_dict(_checked(settings["problem"], PROBLEM_KEYS, "problem."), name=name)
    for key in keys:
        if key.startswith("problem.") and not key.startswith(prefix):
            raise ProblemError(f"Only parameters of a problem_file can be overridden, not {key}.")
    values = settings["problem"].get("parameters", {})
    return original.with_parameters(**{key: values.get(key) for key in changed})


def _run(config: DictConfig) -> int:
    settings = _checked(OmegaConf.to_container(config, resolve=False), KEYS)
    problem = _problem(settings)
    model = _build(settings["model"], MODELS, "npq", "model")
    solver = settings.get("solver") and _build(settings["solver"], SOLVERS, ["weights"], "solver")
    budget = Budget(**_checked(settings["budget"], Budget.__dataclass_fields__, "budget."))
    if settings["export"] not in (None, *FORMATS):
        raise ProblemError(f"export must be one of {', '.join(FORMATS)}.")
    if settings["describe"]:
        print(problem.system.describe())
    settings["problem"] = problem.to_dict()
    with RunFolder(Path(HydraConfig.get().runtime.output_dir), settings) as folder:
        tol = settings["tol"]
        solution = solve(problem, tol, model=model, solver=solver, budget=budget, monitor=folder)
        print(folder.record(solution))
    # A model of a given size promises no accuracy unless a tolerance was asked for.
    promised = tol is not None or solution.model is None
    return NOT_CONVERGED if promised and not solution.converged else 0


def main() -> None:
    """Exit with 0 when done, 2 on bad input and 3 when the tolerance was not met."""
    OmegaConf.register_new_resolver("problem_name", _folder_name, replace=True)
    if any(argument.startswith("problem_file=") for argument in sys.argv):
        # The file's parameters are unknown to Hydra; `_problem` checks their names.
        sys.argv = [f"++{a}" if a.startswith("problem.parameters.") else a for a in sys.argv]
    statuses: list[int] = []

    @hydra.main(config_path="pkg://dualnn.conf", config_name="config", version_base="1.3")
    def application(config: DictConfig) -> None:
        statuses.append(1)  # stays if the job crashes
        try:
            statuses[-1] = _run(config)
        except ProblemError as error:
            print(f"dualnn: {error}", file=sys.stderr)
            statuses[-1] = BAD_INPUT

    try:
        cast(Any, application)()
    except SystemExit as stop:  # Hydra has printed its own message
        statuses.append(BAD_INPUT if stop.code else 0)
    except OSError as error:
        print(f"dualnn: {error}", file=sys.stderr)
        statuses.append(BAD_INPUT)
    sys.exit(min(filter(None, statuses), default=0))
