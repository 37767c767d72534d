"""Hydra's composed configuration as plain values, with the problem that it selects."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dualnn.app.arguments import unescaped
from dualnn.errors import ProblemError
from dualnn.language.parsing.parser import normalise
from dualnn.language.parsing.scope import suggestion


@dataclass(frozen=True)
class Composition:
    """The resolved `values`, the `keys` on the command line, and the `choice` of `problem=`.

    Beside a `problem_file`, `values["problem"]` holds only what the user has set.
    """

    values: dict[str, Any]
    keys: list[str]
    choice: str


def given_overrides() -> list[str]:
    """Those of the running job, with their interpolations left as they are."""
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def composed(config: DictConfig) -> Composition:
    """What the running Hydra job was asked to do."""
    hydra = HydraConfig.get()
    overrides, choice = given_overrides(), hydra.runtime.choices.get("problem")
    keys = [unescaped(override.lstrip("+").split("=")[0]) for override in overrides]
    try:
        if config.get("problem_file"):
            if "problem" in keys:
                raise ProblemError("Both problem= and problem_file= are set; leave out one.")
            for key in keys:
                require_parameter(key)
            # Without the default problem, whatever is left under `problem` is the user's.
            config = compose(hydra.job.config_name, [*overrides, "problem=[]"])
        values = _with_typed_keys(OmegaConf.to_container(config, resolve=True))
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0]
        raise ProblemError(f"Cannot resolve '{error.full_key}': {cause}.") from None
    problem = values.setdefault("problem", {})
    if isinstance(choice, str) and not values.get("problem_file") and isinstance(problem, dict):
        _refuse_stray_parameters(problem, choice)
        _find_files(problem, choice)
    return Composition(values, keys, choice if isinstance(choice, str) else "problem")


def require_parameter(key: str) -> None:
    """Beside a `problem_file`, refuse any part of a problem but its parameters."""
    if key.startswith("problem.") and key.split(".")[1] != "parameters":
        raise ProblemError(f"Only parameters of a problem_file can be overridden, not {key}.")


def _with_typed_keys(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    return {unescaped(str(key)): _with_typed_keys(value) for key, value in values.items()}


def _refuse_stray_parameters(problem: dict[str, Any], choice: str) -> None:
    """A parameter that the problem neither declares nor uses is a misspelt one."""
    given = problem.get("parameters")
    if not isinstance(given, Mapping):
        return
    declared = list(OmegaConf.select(compose(f"problem/{choice}"), "problem.parameters") or ())
    texts = [*given.values(), *(problem.get(key) for key in ("domain", "equations", "conditions"))]
    texts += [
        problem.get(key)
        for key in ("guess", "exact", "outputs", "unknowns", "bounds", "shapes", "region")
    ]
    used = re.findall(r"\w+", normalise(str(texts)))
    for name in given:
        is_field = name in (problem.get("fields") or ())
        if name not in declared and (is_field or normalise(name) not in used):
            raise ProblemError(
                f"Unknown key 'problem.parameters.{name}'. {suggestion(name, declared)}"
            )


def _find_files(problem: dict[str, Any], choice: str) -> None:
    """A file of a table or of measurements lies beside the problem's own, or else in the working
    folder."""
    tables = problem.get("tables")
    entries = [(tables, name) for name in tables] if isinstance(tables, dict) else []
    directories = [
        Path(source.path if source.schema == "file" else str(files(source.path)))
        for source in HydraConfig.get().runtime.config_sources
        if source.schema in ("file", "pkg")
    ]
    folders = [directory / "problem" for directory in directories]
    folder = next((folder for folder in folders if (folder / f"{choice}.yaml").is_file()), None)
    for holder, key in (*entries, (problem, "data")):
        if folder and isinstance(file := holder.get(key), str) and (folder / file).is_file():
            holder[key] = str(folder / file)
