"""The text of `Problem.explain`."""

import jax

from jaxgap.certificates.precision import in_float64
from jaxgap.problem import Problem
from jaxgap.solvers.default import default_solver
from jaxgap.solvers.routes import conic_route


def explain(problem: Problem) -> str:
    if (twin := in_float64(problem)) is not None:
        with jax.enable_x64(True):
            return f"{explain(twin)}\nprecision: solved and proved in float64, and rounded to float32"
    model = problem.model
    f, g = problem.loss or model.f, problem.penalty or model.g
    lines = [
        "minimise f(Ax) + g(x), with z = Ax",
        f"f = {f.describe('z')}",
        f"    {'smooth' if f.smooth else 'not smooth'}; {f.route()}",
        f"g = {g.describe()}",
        f"    {g.route()}",
        f"A = {model.A.describe()}",
    ]
    if problem.intercept:
        lines.append("    the last columns are the intercept, which g does not see")
    if problem.loss is not None:
        lines.append("    the last rows carry the smooth terms of g, which are differentiated with f")
    if count := model.free().dimension:
        lines.append(f"unpenalised directions: {count}; each certificate minimises f along them")
    try:
        conic = conic_route(problem, None)
        solver = "InteriorPoint" if conic is not None else type(default_solver(model)).__name__
    except ValueError as limit:
        conic, solver = None, f"none. {limit}"
    if conic is not None:
        lines = [lines[0], f"A = {model.A.describe()}", *conic.describe()]
    assumed = problem.assumptions() if conic is None else tuple(conic.assumptions())
    lines.append(f"convexity {problem.premises().convexity if conic is None else conic.convexity}")
    lines.append(f"assumed: {'; '.join(assumed) or 'nothing beyond the rounding model'}")
    lines.append(f"solver: {solver}")
    return "\n".join(lines)
