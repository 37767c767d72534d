"""All that is known of earlier formats. A stored run is upgraded here, as soon as it is read.

Each step changes the plain content of one format into that of the next, in place. It spells out
the names and texts of its own time, so that later changes to the package leave it as it is.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

Content = dict[str, Any]
Conversion = Callable[[Content], Content]
"""From the fields of a packed object to the packed object that takes its place."""


def upgrade(content: Content) -> Content:
    """A checkpoint's content in the present format."""
    for step in _STEPS[content["version"] - 1 :]:
        step(content)
    return content | {"version": FORMAT_VERSION}


def upgrade_config(values: Content) -> Content:
    """A run's configuration, with the keys that the first release did not have."""
    return values | {key: values.get(key) for key in ("start", "export_points")}


def _packed(kind: str, fields: Content) -> Content:
    """An object of the class `kind`, as `solving.progress.pack` writes it."""
    return {"kind": kind, "value": fields}


def _converted(packed: Any, conversions: Mapping[str, Conversion], done: dict[int, Any]) -> Any:
    """Packed progress, converted by class from the inside out. Shared objects stay shared."""
    if isinstance(packed, tuple):
        return tuple(_converted(part, conversions, done) for part in packed)
    if not isinstance(packed, dict) or packed["kind"] in ("array", "plain"):
        return packed
    if id(packed) not in done:
        kind = packed["kind"]
        fields = {k: _converted(part, conversions, done) for k, part in packed["value"].items()}
        convert = conversions.get(kind)
        done[id(packed)] = convert(fields) if convert else _packed(kind, fields)
    return done[id(packed)]


def _renamed(fields: Content, **new_names: str) -> Content:
    return {new_names.get(name, name): value for name, value in fields.items()}


# Format 1 to 2


def _from_format_1(content: Content) -> None:
    progress = (content.get("run") or {}).get("progress")
    if progress is not None and progress["kind"] == "Round":
        declared = len(content["solution"]["problem"]["fields"])
        inner = _pinn_round(progress["value"], declared)
        content["run"]["progress"] = _packed("Slices", {"message": "", "inner": inner})


def _pinn_round(fields: Content, declared: int) -> Content:
    """The PINN had another loss, and an output for each flux across a jump. Its weights stay."""
    weights = fields["best"]["value"]
    weights = weights | {key: weights[key][..., :declared] for key in ("weight", "bias")}
    best = _packed("plain", weights)
    afresh = {"module": best, "best": best, "optimiser": None, "best_validation": math.inf}
    return _packed("Round", fields | afresh)


# Format 2 to 3


def _from_format_2(content: Content) -> None:
    # Format 2 gained most of these keys one after another. It never recorded the scheme.
    solution: Content = {"networks": [], "outputs": {}, "estimates": {}}
    solution |= {"misfit": None, "covariance": None, "scheme": None} | content["solution"]
    solution["verdict"] = _verdict(solution.pop("message"), solution.pop("converged"))
    for network in solution["networks"]:
        _convert_pieces(network)
        if network.get("frame"):
            network["frame"].setdefault("interfaces", False)
    solution["pieces"] = list(map(_piece_state, solution["pieces"]))
    content["solution"] = solution
    if run := content.setdefault("run", None):
        run["progress"] = _converted(run["progress"], _CLASSES_OF_FORMAT_2, {})
        if run["settings"].get("solver", {}).get("") == "Adaptive":
            run["settings"]["solver"].setdefault("scheme", "'auto'")


def _piece_state(state: Content) -> Content:
    """A piece on triangles had one slice of `time` over a `span`, or else one mode in time."""
    if isinstance(state.get("edges"), dict):  # the solution and the progress share their networks
        return state
    if "edges" in state:
        return state | {"edges": dict(enumerate(state["edges"]))}
    found, time = _renamed(state, **_COARSE_NAMES), state["time"]
    if time is None:
        return found | {"edges": {}, "coefficients": state["coefficients"][..., 0]}
    edges = {time: state["coefficients"].new_tensor(state["span"])}
    return found | {"edges": edges, "coefficients": state["coefficients"][:, :, None]}


def _convert_pieces(network: Content) -> None:
    """A network's record may hold a base state and a correction."""
    for key in filter(network.get, ("base", "correction")):
        network[key] = _piece_state(network[key])


def _from_slices(fields: Content) -> Content:
    for network in fields.get("networks", ()):
        _convert_pieces(network["value"])
    return _packed("Slices", _with_stop(fields))


def _with_stop(fields: Content) -> Content:
    """Slices and rounds of training held a message, if they had stopped."""
    fields = _renamed(fields, message="stopped")
    message = fields["stopped"]
    return fields | {"stopped": _packed("Verdict", _verdict(message)) if message else None}


def _with_scheme(fields: Content) -> Content:
    scheme = "galerkin" if fields.pop("is_galerkin", False) else "dual"
    return _packed("Progress", fields | {"scheme": scheme})


def _mesh(*factors: Content) -> Content:
    return _packed("Mesh", {"factors": factors})


def _intervals(axis: int, edges: Content) -> Content:
    return _packed("IntervalMesh", {"axis": axis, "edges": edges})


def _triangles(cells: Content, time: int | None) -> Content:
    axes = tuple(axis for axis in range(3) if axis != time)[:2]
    return _packed("TriangleMesh", {"triangles": cells, "axes": axes})


def _from_tensor_piece(fields: Content) -> Content:
    mesh = _mesh(*(_intervals(axis, line) for axis, line in enumerate(fields["edges"])))
    return _packed("Piece", {"mesh": mesh, "coefficients": fields["coefficients"]})


def _from_triangle_piece(fields: Content) -> Content:
    state = _piece_state(fields | {"coefficients": fields["coefficients"]["value"]})
    lines = (_intervals(axis, _packed("array", line)) for axis, line in state["edges"].items())
    mesh = _mesh(_triangles(fields["cells"], fields["time"]), *lines)
    return _packed("Piece", {"mesh": mesh, "coefficients": _packed("array", state["coefficients"])})


def _from_tensor_mesh(fields: Content) -> Content:
    """It had edges and modes along every axis, of which `time` was marched."""
    edges, modes, time = fields["edges"], fields["modes"], fields["time"]
    space = [axis for axis in range(len(edges)) if axis != time]
    found: Content = {
        "mesh": _mesh(*(_intervals(axis, edges[axis]) for axis in space)),
        "degrees": tuple(modes[k] - 1 for k in space),
    }
    if time is not None:
        span = tuple(edges[time]["value"][[0, -1]].tolist())
        found |= {"time": time, "time_modes": modes[time], "span": span, "is_marched": True}
    return _packed("Discretisation", found)


def _from_triangle_mesh(fields: Content) -> Content:
    """It had its modes in time along the axis `clock`, which was also `time` if it was marched."""
    time = fields["clock"]
    found = {"mesh": _mesh(_triangles(fields["cells"], time)), "degrees": (fields["degree"],)}
    found |= {"time": time, "time_modes": fields["moments"], "span": fields["span"]}
    return _packed("Discretisation", found | {"is_marched": fields["time"] is not None})


_COARSE_NAMES = {"roots": "coarse", "root": "coarse_cell"}
_CLASSES_OF_FORMAT_2: dict[str, Conversion] = {
    "Mesh": _from_tensor_mesh,
    "TriangleMesh": _from_triangle_mesh,
    "Roots": lambda fields: _packed("CoarseMesh", fields),
    "Bisection": lambda fields: _packed("Bisection", _renamed(fields, **_COARSE_NAMES)),
    "Progress": _with_scheme,
    "Piece": _from_tensor_piece,
    "TensorPiece": _from_tensor_piece,
    "TrianglePiece": _from_triangle_piece,
    "Sweep": lambda fields: _packed(
        "Sweep", _renamed(fields, calm="unchanged", rich="companion", mesh="discretisation")
    ),
    "Slices": _from_slices,
    "Round": lambda fields: _packed("Round", _with_stop(_renamed(fields, strikes="unconfirmed"))),
}
_STATUS_BY_PHRASE = {
    "budget.seconds": "out_of_time",
    "budget.memory_gib": "out_of_memory",
    "budget.unknowns": "too_many_unknowns",
    "is unfinished": "unfinished",
    "blows up": "blow_up",
    "leave no freedom": "missed_condition",
    "does not settle": "fit_unsettled",
    "no longer": "stalled",
    "more features": "unresolved",
    "too thin": "unresolved",
    "into a fan": "unresolved",
    "as the mesh is refined": "unresolved",
    "does not reach": "model_too_small",
    "error is unknown": "unverified",
    "The misfit": "fit_unexplained",
}
"""The first phrase that a message holds gives its status."""


def _verdict(message: str, converged: bool = False) -> Content:
    if converged:
        return {"status": "converged", "detail": "", "notes": (message,) if message else ()}
    found = (status for phrase, status in _STATUS_BY_PHRASE.items() if phrase in message)
    status = next(found, "no_solution" if message else "unverified")
    detail = message[:1].lower() + message[1:].removesuffix(".")
    detail = detail.removeprefix("the tolerance was not met: ")
    return {"status": status, "detail": detail, "notes": ()}


_STEPS = (_from_format_1, _from_format_2)
FORMAT_VERSION = len(_STEPS) + 1
