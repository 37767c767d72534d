"""Boxes that suit continuous fields: a plane with time, a nonlinear plane, and three axes."""

from math import log

from hard.case import CENTRED, CUBE, SQUARE, Case, Domain, around, on_faces, state, until
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula, forced, matched

family = Family("galerkin")

PERIODIC = "periodic in x; periodic in y"


def _given(domain: Domain, solution: str, fields: str = "u") -> str:
    """The solution's values on all faces, and at the start."""
    lines = [on_faces(name, domain) for name in fields.split()]
    lines += [f"{name} at t = 0" for name in fields.split() if "t" in domain]
    return matched(domain, ";".join(lines), solution, fields)


def _manufactured(domain: Domain, operator: str, solution: str) -> tuple[Domain, str, str, Formula]:
    return domain, forced(domain, operator, solution), _given(domain, solution), Formula(solution)


@family.variants(1)
def standing_front(draw: Draw) -> Case:
    """Burgers's front, slanted. The reaction keeps its place well determined."""
    operator, solution = "u*u_x - w*laplacian(u) + 4*u", "-tanh((x + 0.3*y - 0.6)/(2*w))"
    return state(*_manufactured(SQUARE, operator, solution), draw.tol(5), w=draw.scale(0.02, 0.06))


@family.variants(1)
def reaction_layers(draw: Draw) -> Case:
    text = _manufactured(SQUARE, "u + u^3 - w^2*laplacian(u)", "(1 - exp(-x/w))*(1 - exp(-y/w))")
    return state(*text, draw.tol(6), w=draw.scale(1e-3, 2e-2))


@family.variants(1)
def radiating_plate(draw: Draw) -> Case:
    solution = "2 + sin(k*x)*exp(-y)"
    equation = forced(SQUARE, "-d((1 + u^2)*u_x, x) - d((1 + u^2)*u_y, y)", solution)
    faces = "u at x = 0; u at y = 0; (1 + u^2)*u_x + u^4 at x = 1; (1 + u^2)*u_y + 3*u at y = 1"
    conditions, number = matched(SQUARE, faces, solution), draw.between(2, 6)
    return state(SQUARE, equation, conditions, Formula(solution), draw.tol(9, 8), k=number)


@family.variants(1)
def nonlinear_spot(draw: Draw) -> Case:
    a, b, width = draw.between(0.2, 0.8), draw.between(0.2, 0.8), draw.scale(3e-3, 2e-2)
    solution = "1 + x*y + exp(-((x - a)^2 + (y - b)^2)/w^2)"
    text = _manufactured(SQUARE, "u^3 - laplacian(u)", solution)
    sharp = {"x": around(a, width), "y": around(b, width)}
    return state(*text, draw.tol(5), sharp=sharp, a=a, b=b, w=width)


@family.variants(1)
def moving_front(draw: Draw) -> Case:
    domain, solution = until(0.4), "1/(1 + exp((x + y - t - 0.6)/(2*w)))"
    lines = "u_t + u*(u_x + u_y) = w*laplacian(u)", _given(domain, solution)
    return state(domain, *lines, Formula(solution), draw.tol(5), w=draw.scale(0.03, 0.08))


@family.variants(1)
def carried_round(draw: Draw) -> Case:
    domain = until(1, CENTRED)
    solution = "exp(-((x - 0.4*cos(t))^2 + (y - 0.4*sin(t))^2)/(0.05 + 4*k*t))/(0.05 + 4*k*t)"
    lines = "u_t - y*u_x + x*u_y = k*laplacian(u)", _given(domain, solution)
    return state(domain, *lines, Formula(solution), draw.tol(4), k=draw.scale(1e-3, 1e-2))


@family.variants(2)
def outflow_layer(draw: Draw) -> Case:
    options = [
        (until(0.5), "u_t + u_x - w*laplacian(u)", "cos(y - 2*t)"),
        (CUBE, "u_x - w*laplacian(u)", "cos(y - 2*z)"),
    ]
    domain, operator, profile = draw.in_turn(options)
    text = _manufactured(domain, operator, f"(1 - exp((x - 1)/w))*{profile}")
    return state(*text, draw.tol(5), w=draw.scale(5e-3, 5e-2))


@family.variants(2)
def varying_medium(draw: Draw) -> Case:
    """A conductivity that no product of the axes resembles, and one with a slanted main axis."""
    operators = [
        "u_t - d(exp(a*x*y)*u_x, x) - d(exp(a*x*y)*u_y, y)",
        "u_t - d(a*u_x + (1 + t)*u_y, x) - d((1 + t)*u_x + 2*u_y, y)",
    ]
    text = _manufactured(until(0.5), draw.in_turn(operators), "sin(3*x + t)*cos(2*y - t)")
    return state(*text, draw.tol(9, 6), a=draw.between(2, 4))


@family.variants(3)
def two_materials(draw: Draw) -> Case:
    """The solution is a smooth function of the resistance R, so its flux is continuous."""
    plane = "-d(k*u_x, x) - d(k*u_y, y)"
    problems = [
        (until(0.5), f"u_t {plane}", "cos(2*y)*exp(-t)", "(4*k - 1)*U"),
        (SQUARE, f"u^3 {plane}", "cos(2*y)", "4*k*U + U^3"),
        (CUBE, f"{plane} - d(k*u_z, z)", "cos(2*y)*cos(z)", "5*k*U"),
    ]
    domain, operator, profile, source = draw.in_turn(problems)
    start = "; u = U at t = 0" if "t" in domain else ""
    lines = f"{operator} = {source} + U/k", on_faces("u = U", domain) + start
    at, contrast = draw.between(0.3, 0.7), draw.scale(5, 500)
    values = {"a": at, "c": contrast, "k": "where(x < a, 1, c)"}
    values |= {"R": "(x - a)/k", "U": f"sin(1 + R)*{profile}"}
    return state(domain, *lines, Formula("U"), draw.tol(8, 5), sharp={"x": [at]}, **values)


@family.variants(1)
def hot_spot(draw: Draw) -> Case:
    """Narrow initial values. The time ends before the heat reaches a face."""
    a, b, width = draw.between(0.4, 0.6), draw.between(0.4, 0.6), draw.scale(5e-3, 2e-2)
    domain, solution = (
        until(5e-4),
        "1 + 0.002/(w^2 + 4*t)*exp(-((x - a)^2 + (y - b)^2)/(w^2 + 4*t))",
    )
    conditions = f"{matched(domain, 'u at t = 0', solution)}; {on_faces('u = 1', SQUARE)}"
    lines, sharp = (
        ("u_t = laplacian(u)", conditions),
        {"x": around(a, width), "y": around(b, width)},
    )
    return state(domain, *lines, Formula(solution), draw.tol(4), sharp=sharp, a=a, b=b, w=width)


@family.variants(1)
def flash(draw: Draw) -> Case:
    """A short pulse, whose heat stays."""
    start, duration = draw.between(0.2, 0.7), draw.scale(1e-4, 1e-2)
    solution = "1 + (1 + tanh((t - c)/w))*sin(pi*x)*sin(pi*y)"
    text = _manufactured(until(1), "u_t - 0.01*laplacian(u)", solution)
    return state(*text, draw.tol(5), sharp={"t": around(start, duration)}, c=start, w=duration)


@family.variants(1)
def buried_source(draw: Draw) -> Case:
    centre, width = {axis: draw.between(0.3, 0.7) for axis in CUBE}, draw.scale(0.08, 0.15)
    squared = " + ".join(f"({axis} - {at})^2" for axis, at in centre.items())
    solution = f"1/sqrt(w^2 + {squared})"
    lines = f"-laplacian(u) = 3*w^2/(w^2 + {squared})^2.5", _given(CUBE, solution)
    sharp = {axis: around(at, width) for axis, at in centre.items()}
    return state(CUBE, *lines, Formula(solution), draw.tol(4), sharp=sharp, w=width)


@family.variants(1)
def periodic_drift(draw: Draw) -> Case:
    wave = "exp(-4*pi^2*{2}*k*t)*sin(2*pi*({0}*(x - t) + {1}*(y - c*t)))".format
    domain, solution = until(0.5), f"{wave(1, 1, 2)} + 0.01*{wave(2, -1, 5)}"
    conditions = f"{matched(domain, 'u at t = 0', solution)}; {PERIODIC}"
    lines = "u_t + u_x + c*u_y = k*laplacian(u)", conditions
    values = {"c": draw.between(-1, 1), "k": draw.scale(1e-3, 3e-2)}
    return state(domain, *lines, Formula(solution), draw.tol(7, 5), **values)


@family.variants(3)
def seed(draw: Draw) -> Case:
    """It lies far below the tolerance: a mode on a constant, a population, and a Turing pattern."""
    size, mode = draw.scale(1e-8, 1e-5), "cos(pi*x)*cos(2*pi*y)"
    pair = "u_t = laplacian(u)/(5*pi^2) + 4*(u - 1) - 8*(v - 1); "
    pair += "v_t = 6*laplacian(v)/(5*pi^2) + 3*(u - 1) - 5*(v - 1)"
    grown = f"s*exp(t)*{mode}"
    problems = [
        ("u_t = laplacian(u)/(50*pi^2) + 1.1*(u - 1)", f"1 + {grown}", "u"),
        ("u_t = 0.01*laplacian(u) + (u - 1)*(2 - u)", "1 + 1/(1 + (1/s - 1)*exp(-t))", "u"),
        (pair, f"1 + {grown}; 1 + {grown}/4", "u v"),
    ]
    equations, solution, fields = draw.in_turn(problems)
    domain, names = until(short(-log(size))), fields.split()
    start = matched(domain, ";".join(f"{name} at t = 0" for name in names), solution, fields)
    walls = [on_faces(f"{name}_{axis} = 0", {axis: [0, 1]}) for name in names for axis in SQUARE]
    conditions = ";".join([start, *walls])
    return state(domain, equations, conditions, Formula(solution), draw.tol(4), fields, s=size)


@family.variants(1)
def wave_train(draw: Draw) -> Case:
    """A λ–ω system, whose amplitude `a` balances the growth and the diffusion."""
    equations = "u_t = k*laplacian(u) + (1 - q)*u - b*q*v; v_t = k*laplacian(v) + (1 - q)*v + b*q*u"
    domain, solution = until(1), "a*cos(2*pi*(x + y) + b*a^2*t); a*sin(2*pi*(x + y) + b*a^2*t)"
    conditions = f"{matched(domain, 'u at t = 0; v at t = 0', solution, 'u v')}; {PERIODIC}"
    values = {"k": draw.scale(1e-3, 3e-3), "b": draw.between(0.5, 2)}
    values |= {"a": "sqrt(1 - 8*pi^2*k)", "q": "u^2 + v^2"}
    return state(domain, equations, conditions, Formula(solution), draw.tol(5), "u v", **values)


@family.variants(1)
def binding(draw: Draw) -> Case:
    """One of the fields does not move, and the exchange with it is stiff."""
    domain, solution = until(1), "2 + sin(2*x + y)*exp(-t); 1 + cos(x - 2*y + t)/2"
    operators = "u_t - laplacian(u) + r*(u^2 - v); v_t - r*(u^2 - v)"
    equations, rate = forced(domain, operators, solution, "u v"), draw.scale(10, 1e3)
    lines = f"{on_faces('u', SQUARE)}; u at t = 0; v at t = 0"
    conditions = matched(domain, lines, solution, "u v")
    return state(domain, equations, conditions, Formula(solution), draw.tol(6), "u v", r=rate)


@family.variants(2)
def quench(draw: Draw) -> Case:
    """The start contradicts the faces. The time ends before opposite faces feel each other."""
    fixed = "erf({0}/sqrt(4*t))"
    cooled = f"({fixed} + exp(h*{{0}} + h^2*t)*erfc({{0}}/sqrt(4*t) + h*sqrt(t)))"
    robin = [f"u_{axis} = h*u at {axis} = 0; u_{axis} = -h*u at {axis} = 1" for axis in SQUARE]
    options = [(fixed, on_faces("u = 0", SQUARE), 3), (cooled, ";".join(robin), 5)]
    profile, faces, digits = draw.in_turn(options)
    slabs = [f"({profile.format(axis)} + {profile.format(f'(1 - {axis})')} - 1)" for axis in SQUARE]
    lines, truth = ("u_t = laplacian(u)", f"u = 1 at t = 0; {faces}"), Formula("*".join(slabs))
    return state(until(0.008), *lines, truth, draw.tol(digits), h=draw.scale(3, 30))


@family.variants(2)
def cooled_block(draw: Draw) -> Case:
    """Robin faces in three axes of space, steady and in time."""
    mode = "cos(k*x)*cos(k*y)*cos(k*z)"
    faces = [f"u_{axis} = 0 at {axis} = 0; u_{axis} = -k*tan(k)*u at {axis} = 1" for axis in CUBE]
    problems = [
        (CUBE, f"-laplacian(u) = 3*k^2*{mode}", [], "1", 9),
        (until(0.2, CUBE), "u_t = laplacian(u)", [f"u = {mode} at t = 0"], "exp(-3*k^2*t)", 7),
    ]
    domain, equation, start, decay, digits = draw.in_turn(problems)
    truth, number = Formula(f"{mode}*{decay}"), draw.between(0.3, 1.5)
    return state(domain, equation, ";".join(faces + start), truth, draw.tol(digits, 7), k=number)


@family.variants(1)
def room(draw: Draw) -> Case:
    """A tiny mismatch on one wall excites a mode that is close to resonance."""
    detuning, solution = draw.scale(1e-4, 1e-2), "1 + s*sin(pi*y)*sin(pi*z)*sin(k*x)/sin(k)"
    lines = "laplacian(u) + (k^2 + 2*pi^2)*(u - 1) = 0", _given(CUBE, solution)
    values = {"k": f"{draw.whole(2, 3)}*pi + {detuning}", "s": short(detuning / 5)}
    return state(CUBE, *lines, Formula(solution), draw.tol(4), **values)


@family.variants(1)
def elastic_block(draw: Draw) -> Case:
    fields, solution = "u v w", "sin(x + 2*y)*z; exp(x)*cos(y - z); x*y*sin(2*z)"
    pairs = zip("uvw", CUBE, strict=True)
    operators = [f"laplacian({name}) + c*d(u_x + v_y + w_z, {axis})" for name, axis in pairs]
    lines = forced(CUBE, ";".join(operators), solution, fields), _given(CUBE, solution, fields)
    return state(CUBE, *lines, Formula(solution), draw.tol(6, 5), fields, c=draw.scale(2, 20))


@family.variants(1)
def reacting_block(draw: Draw) -> Case:
    text = _manufactured(CUBE, "sinh(u) - laplacian(u)", "a*sin(3*x)*cos(2*y)*exp(-z)")
    return state(*text, draw.tol(7), a=draw.between(2, 5))
