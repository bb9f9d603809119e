"""`Problem`: what users build, ask and store. `lowered.py` has what its solvers use."""

import functools
import pickle
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgap.certificates.bound import Certifier
from jaxgap.certificates.widened import widest
from jaxgap.conic.model import ConicModel
from jaxgap.forms.protocols import Dualisable
from jaxgap.functions import alignment
from jaxgap.functions.base import Resolved
from jaxgap.functions.labels import empty_classes
from jaxgap.lowered import Lowered
from jaxgap.model import Model
from jaxgap.numerics import arguments, inputs, tables, twins, widening
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.program import Program
from jaxgap.numerics.settings import first_reading, own_rules, precisely
from jaxgap.numerics.tree import (
    Array,
    PyTree,
    is_complex,
    is_eager,
    is_traced,
    namespace,
    on_host,
    real,
)
from jaxgap.numerics.wide import has_float64
from jaxgap.operators import Identity, Negated, Operator, Stacked, stored_matrix
from jaxgap.operators.paired import as_any_matrix
from jaxgap.results import Solution
from jaxgap.solvers import routes
from jaxgap.solvers.base import Solver
from jaxgap.status import Convexity, Premises

_CHANGED = (
    "f, g or A has changed since this problem was built, as a function does whose variables are assigned "
    "again. Bind their values, as in `lambda x, lam=lam: ...`, or build it again."
)


@own_rules
class Problem(Lowered):
    """The convex problem min D(x) = f(Ax) + g(x), as a pytree.

    Args:
        f: the loss, a convex JAX function of the predictions or a `Function` such as `Logistic(y)`.
        g: the penalty or constraint, a convex JAX function of the params or a `Function`; None for none.
        A: a (d, n) array or DataFrame, a SciPy or JAX sparse matrix, a linear JAX function of the params,
            or None for the identity.
        constraints: a function of what g sees that returns a comparison, or any pytree of them, such as
            `{"budget": w.sum() == 1}`. Every entry of each must hold.
        like: an example of the params, where they are not a vector of length n: a matrix, or any pytree.
            Its complex arrays are complex params. Without it they are complex if `A` or a named `f` is.
        intercept: whether to add an unpenalised offset to Ax. The params are then `(coef, intercept)`.
        radius: your word that a minimiser has ‖x‖₂ ≤ radius, for problems where no bound can be derived.

    Example:
        >>> import jax.numpy as jnp, jaxgap as jg
        >>> y = jnp.array([3.0, -1.0])
        >>> problem = jg.Problem(lambda z: jnp.sum((z - y) ** 2) / 2, jg.L1(0.5), jnp.eye(2))
        >>> float(problem.objective(jnp.array([1.0, 0.0])))
        3.0
    """

    # Flattening drops these.
    _twin: "Problem | None" = None
    _make_twin: "Callable[[], Problem | None] | None" = None
    _has_widened_twin = False
    _names: Any = None

    @first_reading
    def __init__(
        self,
        f: Any,
        g: Any = None,
        A: Any = None,
        *,
        constraints: Callable[[PyTree], PyTree] | None = None,
        like: PyTree = None,
        intercept: bool = False,
        radius: Array | None = None,
    ):
        if type(like) is int and like > 1:
            message = f"like={like} stands for one scalar param. For a vector, pass like=jnp.zeros({like})."
            warnings.warn(message, stacklevel=3)
        matrix = A if A is None or callable(A) else as_any_matrix(A, "A", missing=True)
        try:
            self._build(f, g, matrix, like, intercept, radius, constraints)
        except inputs.NotFinite:
            if matrix is not A:
                as_any_matrix(A, "A")  # A frame names the columns that have missing values.
            raise
        self._names = tables.column_names(A)
        alignment.check_order(f, g, A)
        if intercept and (cause := empty_classes(self.forms[0])) is not None:
            warnings.warn(cause, stacklevel=3)
        assert self._source is not None
        twin_of = functools.partial(_twin, self._source.traces, f, g)
        if self.dtype == np.float32 and not is_eager():
            self._make_twin = functools.partial(
                twin_of, *map(arguments.private, (matrix, like, intercept, radius, constraints))
            )
        elif self.dtype == np.float32 and on_host(self.model):
            # At once: later, a bare function may see other values in the variables that it closes over.
            self._twin = twin_of(matrix, like, intercept, radius, constraints)

    def require_unchanged(self) -> None:
        """Raises `ValueError` if a bare function would now be read as another."""
        with jax.core.eval_context():
            if not is_traced(self.model) and self._built_again() is None:
                raise ValueError(_CHANGED)

    @property
    def twin(self) -> "Problem | None":
        """For a float32 problem, the same problem on the user's uncast numbers in float64."""
        return self._twin

    def widened(self) -> "Problem | None":
        """The twin, inside a float64 region. That of a problem from a trace is built anew at each call."""
        twin = self._twin if self._make_twin is None else self._make_twin()
        self._has_widened_twin = twin is not None and twin.is_widened
        return twin

    def widened_cones(self) -> ConicModel | None:
        """The twin's cone program, inside a float64 region."""
        twin = self.widened()
        try:
            return None if twin is None else twin.cone_program()
        except ValueError:
            return None

    def certifier_for(self, solver: Solver, x: Array, *, is_named: bool) -> Certifier:
        """That of the twin, where there is one."""
        return widest(self, x, lambda own, x: Lowered.certifier_for(own, solver, x, is_named=is_named))

    def _derived(self, derive: Callable[["Problem"], "Problem"]) -> "Problem":
        """`derive(self)`, whose twin is derived likewise."""
        derived = derive(self)
        if self.twin is not None and is_eager():
            with jax.enable_x64(True):
                derived._twin = derive(self.twin)
        elif self.dtype == np.float32 and not is_eager():
            derived._make_twin = lambda: (twin := self.widened()) and derive(twin)
        return derived

    def __reduce_ex__(self, protocol: Any) -> Any:
        """By the constructor's arguments. A problem that was derived from another has only its attributes."""
        if self._source is None:
            return object.__new__, (Problem,), (vars(self.with_evidence().replace()),)
        if self._built_again() is None:
            raise pickle.PicklingError(_CHANGED)
        return arguments.by_arguments(Problem, self._arguments())

    def _arguments(self) -> arguments.Arguments:
        source = self.twin or self
        call = self._source
        uncast = source._source
        assert call is not None and uncast is not None
        A = stored_matrix(uncast.A) if isinstance(uncast.A, Operator) else uncast.A
        like = jax.tree.map(_compact_zeros, self.coef.example())
        if source.hint is not None:
            like = self.coef.unravel(source.hint[: self.coef.size])
        options = {"like": like, "intercept": call.intercept, "radius": source.model.radius}
        if call.constraints is not None:
            options["constraints"] = call.constraints
        return arguments.Arguments((call.f, call.g, A), options)

    def _built_again(self) -> "Problem | None":
        """The problem of the same arguments, unless the user's functions now give other numbers."""
        again = object.__new__(Problem)
        positional, named = self._arguments()
        with jax.enable_x64(self.dtype == np.float64):
            again._build(*positional, **named)
        if not self._awaits_evidence:
            again.with_evidence()
        if not arguments.have_equal_leaves(again._traced_parts(), self._traced_parts()):
            return None
        return again

    def _traced_parts(self) -> PyTree:
        """The numbers that came from calling the user's functions."""
        has_map = self.is_split or (self._source is not None and callable(self._source.A))
        return self.model.f, self.model.g, self.model.A if has_map else None

    def __setstate__(self, state: Any) -> None:
        """From attributes in a tuple. A bare dict is from release 0.1.0, whose model is built again."""
        if isinstance(state, tuple):
            vars(self).update(state[0])
            return
        with jax.enable_x64(state["dtype"] == np.float64):
            self._build(*_arguments_of(state))

    def scaled(self, scale: Array) -> "Problem":
        """The problem f + scale·g."""
        scale = arguments.private(scale)  # Under a trace the twin is scaled later.
        return self._derived(lambda problem: problem._scaled(scale))

    def objective(self, params: PyTree) -> Array:
        """D(params) = f(A·params) + g(params)."""
        if self.conic is not None and self.conic.constraints:
            return _written_objective(self.conic, self.ravel(params))
        return _objective(self.model, self.ravel(params))

    def dual_point(self, params: PyTree) -> PyTree:
        """w = ∇f(A·params), shaped like the predictions."""
        return self.dual_of(_gradient(self.model, self.ravel(params)))

    def dual(self) -> "Problem":
        """Form (B), min f*(w) + g*(−Aᵀw), as a problem in w. Its minimum is −min D.

        Raises:
            ValueError: if the conjugate of f or of g is not known exactly.
        """
        return self._derived(Problem._dual)

    def _dual(self) -> "Problem":
        model = self.with_evidence().model
        dual = object.__new__(Problem)
        f = model.f
        A = model.A
        output = self.output
        if self.hides_matrix:
            f = self.users_loss
            A, output = self.users_map
        elif self.loss is None and self._source is not None:
            f = self._source.loss_of_all_rows or f
        g_star = Dualisable.of(model.g).dual()
        f_star = Dualisable.of(f).dual()
        dual.model = Model(g_star, f_star, Negated(A.transpose()), output)
        dual.coef = output
        dual.output = model.layout
        dual.dtype = self.dtype
        dual.loss = dual.penalty = dual.lam = None
        return dual

    def explain(self) -> str:
        """What was recognised, where each prox and conjugate comes from, what is assumed, and the solver."""
        if self.twin is not None and is_eager():
            with jax.enable_x64(True):
                return (
                    f"{self.twin.explain()}\nprecision: solved and proved in float64, and rounded to float32"
                )
        try:
            conic = self.cones_for(None)
            solver = "InteriorPoint" if conic else type(routes.default_solver(self.model)).__name__
        except ValueError as limit:
            conic, solver = None, f"none. {limit}"
        if conic is None:
            lines = self._described()
            assumed, convexity = self.premises()
        else:
            lines = [f"A = {self.model.A.describe()}", *conic.describe()]
            assumed = tuple(conic.assumptions())
            convexity = conic.convexity
        lines += [
            f"convexity {convexity}",
            f"assumed: {'; '.join(assumed) or 'nothing beyond the rounding model'}",
        ]
        return "\n".join(["minimise f(Ax) + g(x), with z = Ax", *lines, f"solver: {solver}"])

    def _described(self) -> list[str]:
        """What was read of f, g and A, for a method that takes them whole."""
        model = self.with_evidence().model
        f, g = self.forms
        lines = [
            f"f = {f.describe('z')}",
            f"    {'smooth' if f.smooth else 'not smooth'}; {f.route()}",
            f"g = {g.describe()}",
            f"    {g.route()}",
            f"A = {model.A.describe()}",
        ]
        if self.intercept:
            lines.append("    the last columns are the intercept, which g does not see")
        if self.loss is not None:
            lines.append("    the last rows carry the smooth terms of g, which are differentiated with f")
        if count := model.free().dimension:
            lines.append(f"unpenalised directions: {count}; each certificate minimises f along them")
        return lines

    def assumptions(self) -> tuple[str, ...]:
        """What a certificate of this problem rests on, beyond the model of rounding."""
        model = self.with_evidence().model
        f, g = self.forms
        lines = [f"f: {line}" for line in f.assumptions()]
        lines += [f"g: {line}" for line in g.assumptions()]
        if model.radius is not None:
            lines.append("a minimiser has ‖x‖₂ ≤ radius")
        if self.is_widened or self._has_widened_twin:
            lines.append(widening.ASSUMPTION)
        return (*lines, *model.assumptions())

    def premises(self) -> Premises:
        """The `assumptions`, and what the prover has shown of convexity."""
        return Premises(self.assumptions(), Convexity.weakest(form.convexity() for form in self.forms))

    def ravel(self, params: PyTree, name: str = "params") -> Array:
        """`params`, or those of a result, as a flat vector, checked against the problem's shapes."""
        return inputs.raveled(
            self.model.layout, params.params if isinstance(params, Solution) else params, name
        )

    def ravel_dual(self, dual: PyTree) -> Array:
        """A dual point as a flat vector; rows that the model has beyond the predictions get zeros."""
        w = inputs.raveled(self.users_map[1], dual, "dual")
        return namespace(w).pad(w, (0, self.model.A.shape[0] - self.output.size))

    def unravel_dual(self, w: Array) -> PyTree:
        """The inverse of `ravel_dual`."""
        _, output = self.users_map
        return output.unravel(w if w.shape[-1] == output.size else w[..., : output.size])

    def slope_of(self, dual: PyTree) -> Array | None:
        """The user's dual point as a slope of the model's f; None if the matrix is hidden in a smooth f."""
        w = self.ravel_dual(dual)
        return None if self.hides_matrix else w

    def dual_of(self, w: Array) -> PyTree:
        """A slope of the model's f as the user's dual point."""
        if self.hides_matrix:  # By the chain rule, Aᵀw is a slope of x ↦ f(Ax).
            w = _adjoint(self.operator, w[: self.output.size])
        return self.unravel_dual(w)

    def __repr__(self) -> str:
        f, g = self.forms
        return f"Problem(f = {f.describe('z')}, g = {g.describe()}, A = {self.model.A.describe()})"


def _compact_zeros(example: Any) -> np.ndarray:
    return np.zeros(example.shape, np.complex64 if is_complex(example) else np.int8)


def _arguments_of(state: dict[str, Any]) -> tuple[Any, ...]:
    """The constructor's arguments, of a problem that format version 1 pickled by its attributes."""
    model = state["model"]
    f, g = state.get("_given", (None, None))
    operator: Any = model.A.top if state["loss"] and isinstance(model.A, Stacked) else model.A
    intercept = model.layout != state["coef"]
    if intercept:
        operator = operator.left
    if f is None:
        f = Resolved(state["loss"] or model.f, state["output"])
        g = Resolved(state["penalty"] or model.g, state["coef"])
    A = None if isinstance(operator, Identity) else stored_matrix(operator)
    return f, g, A, state["coef"].example(), intercept, model.radius


def _twin(traces: list[Program], f: Any, g: Any, *others: Any) -> Problem | None:
    """The problem of these arguments in float64; None where that fails, or may be another problem."""
    with jax.enable_x64(False):
        if not has_float64() or not all(map(arguments.can_rebuild, (f, g))):
            return None
    with jax.enable_x64(True):
        given = [arguments.rebuilt(f), arguments.rebuilt(g), *others]
        twin = _built_as_twin(given, is_widened=False)
        if twin is None:
            twin = _built_as_twin(given, is_widened=True)
            if twin is not None and all(map(twins.can_be_widened, traces)):
                return twin
            return None
    assert twin._source is not None
    pairs = zip(traces, twin._source.traces, strict=True)
    if not all(twins.are_one_function(*pair) for pair in pairs):
        return None
    return twin


def _built_as_twin(given: list[Any], *, is_widened: bool) -> Problem | None:
    twin = object.__new__(Problem)
    twin.is_twin = True
    twin.is_widened = is_widened
    try:
        with widening.for_a_twin(is_widened):
            twin._build(*given)
    except (TypeError, ValueError):  # As for a function that is written for float32 alone.
        return None
    return twin


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxgap.Problem(f, g, A), not a {type(problem).__name__}.")
    if problem.dtype != real():
        raise ValueError(
            f"This problem was built in {problem.dtype}, but JAX now works in {real()}. Set jax_enable_x64 "
            "first, then build the problem and its functions again."
        )
    return problem


_objective = repeatable(Model.objective)
_written_objective = repeatable(ConicModel.value)
_gradient = repeatable(lambda model, x: model.point(x).w)
_adjoint = repeatable(precisely(lambda A, w: A.adjoint(w)))
