"""`Problem`: checks the input, resolves f, g and A, and flattens the params."""

import contextlib
import functools
import pickle
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import assembly, calculus, redundancy
from jaxgap.atoms.builder import TooLarge
from jaxgap.certificates.bound import Certifier
from jaxgap.conic.convexity import boxes
from jaxgap.conic.model import ConicModel
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.protocols import Dualisable
from jaxgap.functions import absent, alignment
from jaxgap.functions.base import Function, Resolved
from jaxgap.functions.custom import WrongDeclaration, as_function
from jaxgap.functions.labels import empty_classes
from jaxgap.functions.terms import Sides, Term, terms_of
from jaxgap.graph.values import Refusal
from jaxgap.lowering.cones import Shifts
from jaxgap.model import Model, assembled, with_free_tail
from jaxgap.numerics import arguments, inputs, tables
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.settings import first_reading, own_rules
from jaxgap.numerics.tree import Array, Layout, Node, PyTree, is_eager, is_traced, namespace, on_host, real
from jaxgap.numerics.twins import are_one_function
from jaxgap.operators import Identity, LinearMap, Negated, Operator, Stacked, as_matrix, stored_matrix
from jaxgap.reader.objective import WrittenObjective
from jaxgap.results import Solution
from jaxgap.solvers import routes
from jaxgap.solvers.base import Solver
from jaxgap.solvers.interior_point import InteriorPoint
from jaxgap.status import Convexity, Premises

_LARGEST_STORED_MAP = 2**22
"""A linear function with more entries is not stored for the cones where another method can take it."""
_CHANGED = (
    "f, g or A has changed since this problem was built, as a function does whose variables are assigned "
    "again. Bind their values, as in `lambda x, lam=lam: ...`, or build it again."
)


class _Given(NamedTuple):
    """The user's f and g, where they are those of the model."""

    f: Any = None
    g: Any = None


class _Call(NamedTuple):
    """The constructor's arguments. A matrix is held as its operator."""

    f: Any
    g: Any
    A: Any
    intercept: bool


@own_rules
class Problem(Node):
    """The convex problem min D(x) = f(Ax) + g(x), as a pytree.

    Args:
        f: the loss, a convex JAX function of the predictions or a `Function` such as `Logistic(y)`.
        g: the penalty or constraint, a convex JAX function of the params or a `Function`; None for none.
        A: a (d, n) array or DataFrame, a SciPy or JAX sparse matrix, a linear JAX function of the params,
            or None for the identity.
        like: an example of the params, where they are not a vector of length n: a matrix, or any pytree.
        intercept: whether to add an unpenalised offset to Ax. The params are then `(coef, intercept)`.
        radius: your word that a minimiser has ‖x‖₂ ≤ radius, for problems where no bound can be derived.

    Example:
        >>> import jaxgap as jg
        >>> y = jnp.array([3.0, -1.0])
        >>> problem = jg.Problem(lambda z: jnp.sum((z - y) ** 2) / 2, jg.L1(0.5), jnp.eye(2))
        >>> float(problem.objective(jnp.array([1.0, 0.0])))
        3.0
    """

    static = ("coef", "output", "dtype", "refusal", "is_split")
    is_split: bool = False
    """Whether f, A and g were found inside one function of the params."""
    cones: ConicModel | None = None
    """The cone program, once it is made. `conic` makes it where the problem needs one."""
    refusal: str | None = None
    """Why there is neither such a method nor a cone program."""
    hint: Array | None = None
    """The params in `like`, where they are not zero: a point that may be in the domain."""

    @first_reading
    def __init__(
        self,
        f: Any,
        g: Any,
        A: Any = None,
        *,
        like: PyTree = None,
        intercept: bool = False,
        radius: Array | None = None,
    ):
        matrix = A if A is None or callable(A) else as_matrix(A, "A", missing=True)
        try:
            self._build(f, g, matrix, like, intercept, radius)
        except inputs.NotFinite:
            if matrix is not A:
                as_matrix(A, "A")  # A frame names the columns that have missing values.
            raise
        self._names = tables.column_names(A)
        alignment.check_order(f, g, A)
        if intercept and (cause := empty_classes(self.loss or self.model.f)) is not None:
            warnings.warn(cause, stacklevel=3)
        if self.dtype == np.float32 and is_eager() and on_host(self.model):
            # At once: later, a bare function may see other values in the variables that it closes over.
            self._twin = _twin(self, f, g, matrix, like, intercept, radius)

    def _build(self, f: Any, g: Any, A: Any, like: PyTree, intercept: bool, radius: Array | None) -> None:
        """Reads f and g, drops the rows that f ignores, assembles the model, and chooses the route."""
        loss_function = as_function(f, "f")
        is_matrix, expected = not (A is None or callable(A)), loss_function.natural_shape()

        def design_of(A: Any) -> assembly.Design:
            return assembly.design(A, like, expected, intercept)

        # Only the shape of a matrix is used at first: the loss tells which of its rows count.
        design = design_of(Operator().replace(shape=A.shape) if is_matrix else A)
        penalty_function = None if g is None else as_function(g, "g")
        penalty_terms = [] if penalty_function is None else terms_of(penalty_function, design.coef)
        self._sides = sides = Sides(terms_of(loss_function, design.output), penalty_terms)
        self._traces = sides.programs()
        if isinstance(design.operator, LinearMap):
            self._traces.append(design.operator.program)
        refuted = None
        try:
            forms = sides.as_forms(functools.partial(Term.form, may_take_cones=True))
        except WrongDeclaration:
            raise
        except ValueError as error:  # A term that is refused alone may be convex within the constraints.
            forms, refuted = sides.as_forms(Term.form_by_values), error
        loss, penalty = forms.f, forms.g
        written, compared = sides.written(forms, design.output.size, design.coef.size, is_whole=A is None)
        self._loss_with_mask = loss if is_matrix else None
        if is_matrix:
            loss, A = absent.without_rows(loss, A)
            design = design_of(A)
        if design.linear is not None:  # A trace can't raise. If A is not linear, the NaN voids each result.
            loss = calculus.scaled(jnp.where(design.linear, 1.0, jnp.nan), loss)
        self._given = _Given(f, g)
        self._call = _Call(f, g, A if design.matrix is None else design.operator, intercept)

        given_design, penalty = design, penalty or PiecewiseQuadratic(design.coef.size)
        if A is None and not intercept:
            loss, design, penalty = self._split(loss, design, penalty, g is None)
        operator, layout = assembly.with_intercept(design) if intercept else (design.operator, design.coef)
        self.coef, self.output, self.dtype = design.coef, design.output, real()
        self._awaits_evidence = True
        self._assemble(loss, penalty, operator, layout)
        self.model.written = compared
        self._written = written if self._traces else None
        self.model.radius = None if radius is None else assembly.checked_radius(radius)
        self.hint = assembly.hint(like, design.coef, layout.size)
        # A weighted norm's form does not tell λ from the weights, and `duality_gap` needs to.
        self.lam = None if getattr(g, "weights", None) is None else getattr(g, "lam", None)

        self._has_own_matrix = design is given_design  # Else it was found inside f.
        self._awaits_cones = routes.needs_cones(self.model) and routes.can_store(operator)
        if refuted is not None and not _overrules(self.conic):
            raise refuted
        is_later_too_late = not is_eager() or is_traced(self.model)  # It could be inside another trace.
        if is_later_too_late:
            self._make_cones()
        if is_later_too_late or not self._awaits_cones:
            self._find_evidence(design)

    def make_lazy_fields(self) -> None:
        """Before the problem is flattened, after which its numbers may no longer be there to look at."""
        self._make_cones()
        self.with_evidence()

    def with_evidence(self) -> "Problem":
        """The problem itself, once its model has the right inverses of its sums and its flat directions.

        They may take dense factorisations, for which the cone route has no use.
        """
        if vars(self).get("_awaits_evidence"):
            operator: Any = self._operator
            with self._as_when_built():
                operator = operator.left if self.intercept else operator
                self._find_evidence(assembly.stored_design(operator, self.coef, self.output))
        return self

    def _find_evidence(self, design: assembly.Design) -> None:
        model, self._awaits_evidence = self.model, False
        self._assemble(self.loss or model.f, self.penalty or model.g, self._operator, model.layout)
        self.model.written, self.model.radius = model.written, model.radius
        self.model.redundancy = redundancy.flat_directions(design, self.model)

    @contextlib.contextmanager
    def _as_when_built(self) -> Iterator[None]:
        """In the problem's own dtype, and for concrete numbers outside any trace that has begun since."""
        outside = contextlib.nullcontext() if is_traced(self.model) else jax.core.eval_context()
        with outside, jax.enable_x64(self.dtype == np.float64):
            yield

    def _make_cones(self) -> None:
        """Makes the cone program, if the problem needs one and has not made it yet."""
        if not vars(self).get("_awaits_cones"):
            return
        model = self.model
        has_proxes = routes.has_proxes(model)
        try:
            self.cones = self._lowered(_LARGEST_STORED_MAP if has_proxes else np.inf)
        except Refusal as refusal:
            lacks_prox = model.f.missing_prox() is not None or model.g.missing_prox() is not None
            if not (has_proxes and isinstance(refusal, TooLarge)) and (lacks_prox or self.has_constraints):
                self.refusal = str(refusal)
        self._awaits_cones = False

    def _lowered(self, most_entries: float = np.inf) -> ConicModel:
        """The second lowering: of the terms as written, or else of the forms that are left of them."""
        sides = vars(self).get("_sides")
        operator, size, shifts = self._operator, self.coef.size, Shifts.PREDICTIONS
        with self._as_when_built():
            if sides is None:
                sides = Sides(terms_of(self.f, self.output), terms_of(self.g, self.coef))
            elif not self._has_own_matrix:
                operator, shifts = Identity(size), Shifts.NONE
            conic = sides.as_cones(operator, size, shifts, most_entries)
        return conic if self.hint is None else conic.replace(hint=self.hint)

    @property
    @own_rules
    def conic(self) -> ConicModel | None:
        """The cone program, where no method that takes f and g whole suits the problem."""
        self._make_cones()
        return self.cones

    @property
    def has_constraints(self) -> bool:
        """Whether a form of the problem has a domain, or a function of the user's has an infinite branch."""
        is_guarded = self.written is not None and any(h.guards for h in self.written.functions())
        return is_guarded or self.model.f.constrained or self.model.g.constrained

    def cone_program(self) -> ConicModel:
        """The problem for the general route, whether or not that is its default.

        Raises:
            ValueError: if it can't be read as a cone program.
        """
        if (conic := self.conic) is not None:
            return conic
        if self.refusal is not None:
            raise ValueError(self.refusal)
        return self._lowered()

    def cones_for(self, solver: Solver | None) -> ConicModel | None:
        """The cone program if `solver`, or else the default, is the general route; None for any other.

        Raises:
            ValueError: if no method can take the problem.
        """
        if solver is None and (vars(self).get("_awaits_cones") or self.cones is not None):
            solver = routes.default_solver(self.model, lambda: self.conic)
            solver = None if self.refusal is not None else solver
        if isinstance(solver, InteriorPoint) or (solver is None and self.refusal is not None):
            return self.cone_program()
        return None

    def certifier_for(self, solver: Solver, x: Array, *, is_named: bool) -> Certifier:
        """How to certify the iterates of a `solver` that starts at `x`. It `is_named` if the user chose it."""
        return routes.certifier_for(self.model, solver, x, lambda: self.conic if is_named else None)

    @property
    def _operator(self) -> Operator:
        """The model's A, less the rows that carry smooth terms of g."""
        A = self.model.A
        return A.top if self.loss is not None and isinstance(A, Stacked) else A

    def terms(self) -> tuple[list[Term], list[Term], Operator] | None:
        """The terms of f and of g as written, and A. A problem that was flattened or derived has none."""
        if "_sides" not in vars(self):
            return None
        return *self._sides, Identity(self.coef.size) if self.is_split else self._operator

    def require_unchanged(self) -> None:
        """Raises `ValueError` if a bare function would now be read as another."""
        with jax.core.eval_context():
            if not is_traced(self.model) and self._built_again() is None:
                raise ValueError(_CHANGED)

    @property
    def written(self) -> WrittenObjective | None:
        """f and g as the user wrote them, if any part of the problem is a function of the user's."""
        return vars(self).get("_written") or self.model.written

    @property
    def twin(self) -> "Problem | None":
        """For a float32 problem, the same problem on the user's uncast numbers in float64."""
        return vars(self).get("_twin")

    def _derived(self, derive: Callable[["Problem"], "Problem"]) -> "Problem":
        """`derive(self)`, whose twin is derived likewise."""
        derived = derive(self)
        if self.twin is not None and is_eager():
            with jax.enable_x64(True):
                derived._twin = derive(self.twin)
        return derived

    def __reduce_ex__(self, protocol: Any) -> Any:
        """By the constructor's arguments. A problem that was derived from another has only its attributes."""
        if "_call" not in vars(self):
            return object.__new__, (Problem,), (vars(self.with_evidence().replace()),)
        if self._built_again() is None:
            raise pickle.PicklingError(_CHANGED)
        return arguments.by_arguments(Problem, self._arguments())

    def _arguments(self) -> arguments.Arguments:
        source, call = self.twin or self, self._call
        A = stored_matrix(source._call.A) if isinstance(source._call.A, Operator) else source._call.A
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.int8), self.coef.example())
        like = like if source.hint is None else self.coef.unravel(source.hint[: self.coef.size])
        options = {"like": like, "intercept": call.intercept, "radius": source.model.radius}
        return arguments.Arguments((call.f, call.g, A), options)

    def _built_again(self) -> "Problem | None":
        """The problem of the same arguments, unless the user's functions now give other numbers."""
        again, (positional, named) = object.__new__(Problem), self._arguments()
        with jax.enable_x64(self.dtype == np.float64):
            again._build(*positional, **named)
        if not vars(self).get("_awaits_evidence"):
            again.with_evidence()
        return again if arguments.have_equal_leaves(again._traced_parts(), self._traced_parts()) else None

    def _traced_parts(self) -> PyTree:
        """The numbers that came from calling the user's functions."""
        return self.model.f, self.model.g, self.model.A if callable(self._call.A) else None

    def __setstate__(self, state: Any) -> None:
        """From attributes in a tuple. A bare dict is from release 0.1.0, whose model is built again."""
        if isinstance(state, tuple):
            vars(self).update(state[0])
            return
        with jax.enable_x64(state["dtype"] == np.float64):
            self._build(*_arguments_of(state))

    def _assemble(self, loss: Form, penalty: Form, operator: Operator, layout: Layout) -> None:
        has_evidence = not vars(self).get("_awaits_evidence")
        if has_evidence:
            loss, penalty = loss.with_evidence(), penalty.with_evidence()
        self.model = assembled(loss, penalty, operator, layout)
        if has_evidence:  # What is left of a penalty without its smooth terms is a new sum.
            self.model.g = self.model.g.with_evidence()
        # Kept only where the model's differ, so that each number is one leaf wherever it can be.
        self.loss = None if loss is self.model.f else loss
        self.penalty = None if penalty is self.model.g else penalty

    def scaled(self, scale: Array) -> "Problem":
        """The problem f + scale·g."""
        return self._derived(lambda problem: problem._scaled(scale))

    def _scaled(self, scale: Array) -> "Problem":
        scale = namespace(scale).asarray(scale, real())
        self._make_cones()
        if not is_eager():
            self.with_evidence()
        model, scaled = self.model, self.replace(lam=None if self.lam is None else scale * self.lam)
        scaled._awaits_evidence = vars(self).get("_awaits_evidence", False)
        penalty = calculus.scaled(scale, self.penalty or model.g)
        scaled._assemble(self.loss or model.f, penalty, self._operator, model.layout)
        scaled.model = scaled.model.replace(radius=model.radius, redundancy=model.redundancy)
        if self.conic is not None and not self.is_split:
            scaled.cones = self.conic.scaled(scale)
        elif self.conic is not None:  # The cone program knows nothing of a penalty that was found inside f.
            scaled.cones = scaled._lowered()
        scaled.model.written = model.written and model.written.scaled(scale)
        scaled._written = self.written and self.written.scaled(scale)
        return scaled

    def whole_penalty(self) -> Form:
        """All of g as a function of the flat params, intercept included."""
        if self.loss is None or self.penalty is None:
            return self.model.g
        return with_free_tail(self.penalty, self.model.layout.size)

    @property
    def intercept(self) -> bool:
        """Whether the params are `(coef, intercept)`."""
        return self.model.layout != self.coef

    def _split(
        self, loss: Form, design: assembly.Design, penalty: Form, alone: bool
    ) -> tuple[Form, assembly.Design, Form]:
        """Finds the data matrix and the penalty inside a `loss(params)`."""
        inner, operator, found = calculus.split_loss(loss) if alone else (loss, None, penalty)
        if operator is not None:
            design = design._replace(operator=operator, output=Layout.array(operator.shape[0]))
        if operator is not None or inner is not loss:
            self._given, self.is_split = _Given(), True
        return inner, design, found

    @property
    def f(self) -> Function:
        """The loss, as resolved."""
        return _as_given(vars(self).get("_given", _Given()).f, self.loss or self.model.f, self.output)

    @property
    def g(self) -> Function:
        """The penalty on the coefficients, as resolved."""
        return _as_given(vars(self).get("_given", _Given()).g, self.penalty or self.model.g, self.coef)

    def objective(self, params: PyTree) -> Array:
        """D(params) = f(A·params) + g(params)."""
        if self.conic is not None and self.conic.constraints:
            return _written_objective(self.conic, self.ravel(params))
        return _objective(self.model, self.ravel(params))

    def dual_point(self, params: PyTree) -> PyTree:
        """w = ∇f(A·params), shaped like the predictions."""
        return self.unravel_dual(_gradient(self.model, self.ravel(params)))

    def dual(self) -> "Problem":
        """Form (B), min f*(w) + g*(−Aᵀw), as a problem in w. Its minimum is −min D.

        Raises:
            ValueError: if the conjugate of f or of g is not known exactly.
        """
        return self._derived(Problem._dual)

    def _dual(self) -> "Problem":
        model, dual = self.with_evidence().model, object.__new__(Problem)
        f = (vars(self).get("_loss_with_mask") or model.f) if self.loss is None else model.f
        g_star, f_star = Dualisable.of(model.g).dual(), Dualisable.of(f).dual()
        dual.model = Model(g_star, f_star, Negated(model.A.transpose()), self.output)
        dual.coef, dual.output, dual.dtype = self.output, model.layout, self.dtype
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
            lines, (assumed, convexity) = self._described(), self.premises()
        else:
            lines = [f"A = {self.model.A.describe()}", *conic.describe()]
            assumed, convexity = tuple(conic.assumptions()), conic.convexity
        lines += [
            f"convexity {convexity}",
            f"assumed: {'; '.join(assumed) or 'nothing beyond the rounding model'}",
        ]
        return "\n".join(["minimise f(Ax) + g(x), with z = Ax", *lines, f"solver: {solver}"])

    def _described(self) -> list[str]:
        """What was read of f, g and A, for a method that takes them whole."""
        model = self.with_evidence().model
        f, g = self.loss or model.f, self.penalty or model.g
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
        lines = [f"f: {line}" for line in (self.loss or model.f).assumptions()]
        lines += [f"g: {line}" for line in (self.penalty or model.g).assumptions()]
        if model.radius is not None:
            lines.append("a minimiser has ‖x‖₂ ≤ radius")
        return (*lines, *getattr(model, "assumptions", list)())

    def premises(self) -> Premises:
        """The `assumptions`, and what the prover has shown of convexity."""
        forms = (self.loss or self.model.f, self.penalty or self.model.g)
        return Premises(self.assumptions(), Convexity.weakest(form.convexity() for form in forms))

    def ravel(self, params: PyTree, name: str = "params") -> Array:
        """`params`, or those of a result, as a flat vector, checked against the problem's shapes."""
        return inputs.raveled(
            self.model.layout, params.params if isinstance(params, Solution) else params, name
        )

    def ravel_dual(self, dual: PyTree) -> Array:
        """A dual point as a flat vector; rows that the model has beyond the predictions get zeros."""
        w = inputs.raveled(self.output, dual, "dual")
        return namespace(w).pad(w, (0, self.model.A.shape[0] - len(w)))

    def unravel_dual(self, w: Array) -> PyTree:
        return self.output.unravel(w if w.shape[-1] == self.output.size else w[..., : self.output.size])

    def __repr__(self) -> str:
        f, g = self.loss or self.model.f, self.penalty or self.model.g
        return f"Problem(f = {f.describe('z')}, g = {g.describe()}, A = {self.model.A.describe()})"


def _as_given(given: Any, form: Form, layout: Layout) -> Function:
    return given if isinstance(given, Function) else Resolved(form, layout)


def _overrules(conic: ConicModel | None) -> bool:
    """Whether a cone program shows that a problem is convex, though a probe of one term alone says not.

    It may be proved so on a domain that it is taken to mean. Or its constraints may contradict each other, or confine a term such as 1/x.
    """
    if conic is None:
        return False
    are_confined = (
        on_host(box) and (np.isfinite(box[0]) | np.isfinite(box[1])).all() for box in boxes(conic.program)
    )
    is_proved = conic.convexity == Convexity.PROVED and bool(conic.domains)
    return is_proved or (bool(conic.constraints) and all(are_confined))


def _arguments_of(state: dict[str, Any]) -> tuple[Any, ...]:
    """The f, g, A, like, intercept and radius of a problem that format version 1 pickled by its attributes."""
    model, (f, g) = state["model"], state.get("_given", (None, None))
    operator: Any = model.A.top if state["loss"] and isinstance(model.A, Stacked) else model.A
    intercept = model.layout != state["coef"]
    operator = operator.left if intercept else operator
    if f is None:
        f = Resolved(state["loss"] or model.f, state["output"])
        g = Resolved(state["penalty"] or model.g, state["coef"])
    A = None if isinstance(operator, Identity) else stored_matrix(operator)
    return f, g, A, state["coef"].example(), intercept, model.radius


def _twin(problem: Problem, f: Any, g: Any, *others: Any) -> Problem | None:
    """The problem of these arguments in float64; None where that fails, or may be another problem."""
    if jax.default_backend() not in ("cpu", "gpu") or not all(map(arguments.can_rebuild, (f, g))):
        return None
    twin = object.__new__(Problem)
    with jax.enable_x64(True):
        try:
            twin._build(arguments.rebuilt(f), arguments.rebuilt(g), *others)
        except (TypeError, ValueError):  # As for a function that is written for float32 alone.
            return None
    pairs = zip(problem._traces, twin._traces, strict=True)
    return twin if all(are_one_function(*pair) for pair in pairs) else None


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
