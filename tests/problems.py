"""A short way to state a test's problem: lists are split at semicolons, fields at spaces."""

import dualnn

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}


def rod(end=1, low=0, high=1):
    return {"x": [low, high], "t": [0, end]}


def on_faces(value, axes="xy", field="u"):
    return ";".join(f"{field} = {value} at {axis} = {end}" for axis in axes for end in (0, 1))


def state(domain, equations, conditions, exact=None, fields="u", **keys):
    return dualnn.Problem(
        domain=domain,
        fields=fields.split(),
        equations=equations.split(";"),
        conditions=conditions.split(";"),
        exact={fields: exact} if isinstance(exact, str) else exact,
        **keys,
    )


def error(solution):
    """The largest true relative error among the declared fields that have an exact solution."""
    errors = solution.errors()
    return max(errors[name]["rel_l2"] for name in solution.problem.fields if name in errors)
