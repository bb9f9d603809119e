"""The text of `Problem.explain`."""

from jaxgap.certificates import free
from jaxgap.problem import Problem
from jaxgap.solvers.default import default_solver


def explain(problem: Problem) -> str:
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
    if count := free.dimension(model):
        lines.append(f"unpenalised directions: {count}; each certificate minimises f along them")
    assumed = [*(f"f: {text}" for text in f.assumptions()), *(f"g: {text}" for text in g.assumptions())]
    if model.radius is not None:
        assumed.append("a minimiser has ‖x‖₂ ≤ radius")
    lines.append(f"assumed: {'; '.join(assumed) or 'nothing beyond the rounding model'}")
    try:
        lines.append(f"solver: {type(default_solver(model)).__name__}")
    except ValueError as limit:
        lines.append(f"solver: none. {limit}")
    return "\n".join(lines)
