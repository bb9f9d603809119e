"""A problem on flat vectors: its terms, read once, and the lowerings that its route needs.

Every problem has a `Model`, whose forms take linear time to make and say which route it takes. What is dearer
is made when that route first asks for it: the cone program, or the evidence for the model's own certificate.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import assembly, calculus
from jaxgap.atoms.builder import TooLarge
from jaxgap.certificates import redundancy
from jaxgap.certificates.bound import Certifier
from jaxgap.conic.convexity import boxes
from jaxgap.conic.model import ConicModel
from jaxgap.forms.form import Form
from jaxgap.functions.base import Function, Resolved
from jaxgap.functions.conditions import Names
from jaxgap.functions.custom import Custom
from jaxgap.functions.terms import Sides, Term, terms_of
from jaxgap.graph.values import Refusal
from jaxgap.lowering.cones import Shifts
from jaxgap.model import Model, assembled, with_free_tail
from jaxgap.numerics import widening
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import (
    Array,
    Layout,
    Node,
    PyTree,
    is_eager,
    is_traced,
    namespace,
    on_host,
    real,
)
from jaxgap.operators import Identity, Operator, Stacked
from jaxgap.reader.objective import WrittenObjective
from jaxgap.solvers import routes
from jaxgap.solvers.base import Solver
from jaxgap.solvers.interior_point import InteriorPoint
from jaxgap.source import Source, read
from jaxgap.status import Convexity

_LARGEST_STORED_MAP = 2**22
"""A linear function with more entries is not stored for the cones where another method can take it."""


@own_rules
class Lowered(Node):
    """The part of a `Problem` that its solvers and certificates use."""

    static = (
        "coef",
        "output",
        "dtype",
        "refusal",
        "is_split",
        "hides_matrix",
        "is_twin",
        "is_widened",
        "names",
    )
    coef: Layout
    output: Layout
    """That of the predictions, which are the argument of the loss."""
    model: Model
    loss: Form | None
    """f, where the model's has smooth terms of g too; None where they are the same."""
    penalty: Form | None
    """g, where the model's differs from it; else None."""
    lam: Array | None
    """The λ of a weighted norm, which its form does not tell from the weights and `duality_gap` needs."""
    is_split: bool = False
    """Whether the model's A, or its g, was found inside the user's f."""
    hides_matrix: bool = False
    """Whether A was found there though the user gave a g. To the user, A is then still the identity."""
    is_twin: bool = False
    """Whether it stands in for a float32 problem, in float64."""
    is_widened: bool = False
    """Whether it is a twin whose bare functions are their float32 traces, in float64 arithmetic."""
    cones: ConicModel | None = None
    """The cone program, once it is made. `conic` makes it where the problem needs one."""
    names: Names | None = None
    """Those of the `constraints`."""
    prox_cones: ConicModel | None = None
    """What `pricing` gives, once it is made."""
    refusal: str | None = None
    """Why the problem has no cone program, where no other method can take it either."""
    hint: Array | None = None
    """The params in `like`, where they are not zero: a point that may be in the domain."""

    # Flattening drops these, and so does `replace`.
    _source: Source | None = None
    _written: WrittenObjective | None = None
    _awaits_cones = False
    _awaits_evidence = False

    def _build(
        self,
        f: Any,
        g: Any,
        A: Any,
        like: PyTree,
        intercept: bool,
        radius: Array | None,
        constraints: Any = None,
    ) -> None:
        """Reads the arguments, assembles the model, and chooses the route."""
        source, parts = read(f, g, A, like, intercept, constraints)
        design = parts.design
        if intercept:
            operator, layout = assembly.with_intercept(design)
        else:
            operator = design.operator
            layout = design.coef
        self._source = source
        self._written = parts.written if source.traces else None
        if source.conditions is not None:
            self.names = source.conditions.names
        self.is_split = parts.is_split
        self.hides_matrix = parts.is_split and bool(source.sides.g)
        self.coef = design.coef
        self.output = design.output
        self.dtype = real()
        self.hint = assembly.hint(like, design.coef, layout.size)
        self.lam = None if getattr(g, "weights", None) is None else getattr(g, "lam", None)
        self.model = Model(parts.loss, parts.penalty, operator, layout)
        self.model.written = parts.compared
        self.model.radius = None if radius is None else assembly.checked_radius(radius)
        self._assemble(parts.loss, parts.penalty, operator)
        self._choose_route(design, parts.refuted)

    def _assemble(self, loss: Form, penalty: Form, operator: Operator) -> None:
        """Gives the model these parts, grouped for the methods that take f and g whole."""
        grouped = assembled(loss, penalty, operator, self.model.layout)
        self.model = self.model.replace(f=grouped.f, g=grouped.g, A=grouped.A)
        # Kept only where the model's differ, so that each number is one leaf wherever it can be.
        self.loss = None if loss is grouped.f else loss
        self.penalty = None if penalty is grouped.g else penalty

    def _choose_route(self, design: assembly.Design, refuted: ValueError | None) -> None:
        """Notes whether the problem needs a cone program, and builds whatever can't be left for later.

        Raises:
            ValueError: `refuted`, the error of a term that is not convex alone, unless the cones overrule it.
        """
        self._awaits_cones = routes.needs_cones(self.model) and routes.can_store(self.operator)
        self._awaits_evidence = True
        if refuted is not None and not _overrules(self.conic):
            raise refuted
        # What is made of traced numbers must not wait: it could be asked for inside another trace.
        may_wait = is_eager() and not is_traced(self.model)
        if not may_wait:
            self._make_cones()
            self._make_pricing()
        if not may_wait or not self._awaits_cones:
            self._find_evidence(design)

    def make_lazy_fields(self) -> None:
        """Before the problem is flattened, after which its numbers may no longer be there to look at."""
        self._make_cones()
        self._make_pricing()
        self.with_evidence()

    @contextlib.contextmanager
    def _as_when_built(self) -> Iterator[None]:
        """In the problem's own dtype, and for concrete numbers outside any trace that has begun since."""
        outside = contextlib.nullcontext() if is_traced(self.model) else jax.core.eval_context()
        with outside, jax.enable_x64(self.dtype == np.float64):
            yield

    # For the methods that take f and g whole.

    def with_evidence(self) -> Self:
        """The problem itself, once its model has the right inverses of its sums and its flat directions.

        They may take dense factorisations, for which the cone route has no use.
        """
        if self._awaits_evidence:
            operator: Any = self.operator
            if self.intercept:
                operator = operator.left
            with self._as_when_built():
                self._find_evidence(assembly.stored_design(operator, self.coef, self.output))
        return self

    def _find_evidence(self, design: assembly.Design) -> None:
        self._complete_forms()
        self.model.redundancy = redundancy.flat_directions(design, self.model)
        self._awaits_evidence = False

    def _complete_forms(self) -> None:
        """Gives the sums in f and g the right inverses that were put off."""
        loss, penalty = self.forms
        complete = loss.with_evidence(), penalty.with_evidence()
        if complete[0] is not loss or complete[1] is not penalty:
            self._assemble(*complete, self.operator)
        self.model.g = self.model.g.with_evidence()  # A penalty less its smooth terms is a new sum.

    def certifier_for(self, solver: Solver, x: Array, *, is_named: bool) -> Certifier:
        """How to certify the iterates of a `solver` from `x`. It `is_named` if the user chose it."""
        return routes.certifier_for(self.model, solver, x, lambda: self.conic if is_named else None)

    # For the general route.

    @property
    @own_rules
    def conic(self) -> ConicModel | None:
        """The cone program, where no method that takes f and g whole suits the problem."""
        self._make_cones()
        return self.cones

    def _make_cones(self) -> None:
        """Tries once to make an awaited cone program. It sets `cones`, or `refusal`, or else neither.

        With neither, the problem is left to the methods that take f and g whole.
        """
        if not self._awaits_cones:
            return
        model = self.model
        has_proxes = routes.has_proxes(model)
        try:
            self.cones = self._as_cones(_LARGEST_STORED_MAP if has_proxes else np.inf)
        except Refusal as refusal:
            # The refusal is kept, for `cones_for` to raise, where the default may not fall back on them.
            lacks_prox = model.f.missing_prox() is not None or model.g.missing_prox() is not None
            is_left_to_proxes = has_proxes and isinstance(refusal, TooLarge)
            is_refuted = refusal.nonconvex and routes.has_apex(model)
            if (lacks_prox or self.has_constraints or is_refuted) and not is_left_to_proxes:
                self.refusal = self._blamed(refusal)
        self._awaits_cones = False

    def _as_cones(self, most_entries: float = np.inf) -> ConicModel:
        """The second lowering: of the terms as written, or else of the forms that are left of them."""
        operator = self.operator
        shifts = Shifts.PREDICTIONS
        with self._as_when_built():
            if self._source is None:  # The problem was flattened, or derived from another.
                loss = Resolved(self.forms[0], self.output)
                sides = Sides(terms_of(loss, self.output), terms_of(self.g, self.coef))
            else:
                sides = self._source.sides
                if self.is_split and not isinstance(operator, Identity):  # The terms hold that matrix.
                    operator = Identity(self.coef.size)
                    shifts = Shifts.NONE
            conic = sides.as_cones(operator, self.coef.size, shifts, most_entries)
        conic.is_twin = self.is_twin
        if self.is_widened:
            conic.assumed += (widening.ASSUMPTION,)
        return conic if self.hint is None else conic.replace(hint=self.hint)

    def cone_program(self) -> ConicModel:
        """The problem for the general route, whether or not that is its default.

        Raises:
            ValueError: if it can't be read as a cone program.
        """
        if (conic := self.conic) is not None:
            return conic
        if self.refusal is not None:
            raise ValueError(self.refusal)
        try:
            return self._as_cones()
        except Refusal as refusal:
            refusal.args = (self._blamed(refusal),)
            raise

    def _blamed(self, refusal: Refusal) -> str:
        """Returns the refusal's message, with the name of the constraint at fault if there is one."""
        conditions = self._source and self._source.conditions
        return conditions.blamed(refusal) if conditions else str(refusal)

    def pricing(self) -> ConicModel:
        """The cone program of ½‖x‖² + g(x), from which named constraints get multipliers after any method."""
        if self.prox_cones is None:
            assert self._source is not None
            with self._as_when_built():
                squares = terms_of(Custom(_half_square), Layout.array(self.coef.size))
                sides = Sides(squares, self._source.sides.g)
                conic = sides.as_cones(Identity(self.coef.size), self.coef.size, Shifts.PREDICTIONS)
            self.prox_cones = conic.replace(is_twin=self.is_twin)
        return self.prox_cones

    def _make_pricing(self) -> None:
        if self.names is not None and self.cones is None and self.refusal is None:
            self.pricing()

    def cones_for(self, solver: Solver | None) -> ConicModel | None:
        """The cone program if `solver`, or else the default, is the general route; None for any other.

        Raises:
            ValueError: if no method can take the problem.
        """
        if solver is None and (self._awaits_cones or self.cones is not None):
            default = routes.default_solver(self.model, lambda: self.conic)
            takes_cones = isinstance(default, InteriorPoint)
        else:
            takes_cones = isinstance(solver, InteriorPoint)
        is_refused = solver is None and self.refusal is not None
        if takes_cones or is_refused:
            return self.cone_program()
        return None

    # The parts.

    @property
    def forms(self) -> tuple[Form, Form]:
        """The loss and the penalty, before any term has changed sides."""
        return self.loss or self.model.f, self.penalty or self.model.g

    @property
    def users_map(self) -> tuple[Operator, Layout]:
        """The A of the problem as the user sees it, and the layout of Ax, which is that of a dual point."""
        if self.hides_matrix:
            return Identity(self.coef.size), self.coef
        return self.operator, self.output

    @property
    def users_loss(self) -> Form:
        """The f that goes with `users_map`."""
        loss, _ = self.forms
        if self.hides_matrix:
            return calculus.composed(loss, self.operator)
        return loss

    @property
    def operator(self) -> Operator:
        """The model's A, less the rows that carry smooth terms of g."""
        A = self.model.A
        return A.top if self.loss is not None and isinstance(A, Stacked) else A

    @property
    def intercept(self) -> bool:
        """Whether the params are `(coef, intercept)`."""
        return self.model.layout != self.coef

    @property
    def has_constraints(self) -> bool:
        """Whether a form of the problem has a domain, or a function of the user's has an infinite branch."""
        is_guarded = self.written is not None and any(h.guards for h in self.written.functions())
        return is_guarded or self.model.f.constrained or self.model.g.constrained

    @property
    def written(self) -> WrittenObjective | None:
        """f and g as the user wrote them, if any part of the problem is a function of the user's."""
        return self._written or self.model.written

    @property
    def f(self) -> Function:
        """The loss, as resolved."""
        is_as_given = self.hides_matrix or not self.is_split
        if self._source is not None and is_as_given and isinstance(self._source.f, Function):
            return self._source.f
        return Resolved(self.users_loss, self.users_map[1])

    @property
    def g(self) -> Function:
        """The penalty on the coefficients, as resolved."""
        if self._source is not None and isinstance(self._source.g, Function) and self.names is None:
            return self._source.g
        return Resolved(self.forms[1], self.coef)

    def terms(self) -> tuple[list[Term], list[Term], Operator] | None:
        """The terms of f and of g as written, and A. A problem that was flattened or derived has none."""
        if self._source is None:
            return None
        return *self._source.sides, Identity(self.coef.size) if self.is_split else self.operator

    def whole_penalty(self) -> Form:
        """All of g as a function of the flat params, intercept included."""
        if self.loss is None or self.penalty is None:
            return self.model.g
        return with_free_tail(self.penalty, self.model.layout.size)

    def _scaled(self, scale: Array) -> Self:
        """The problem f + scale·g."""
        scale = namespace(scale).asarray(scale, real())
        conic = self.conic
        self._make_pricing()
        if not is_eager():
            self.with_evidence()
        model = self.model
        scaled = self.replace(lam=None if self.lam is None else scale * self.lam)
        loss, penalty = self.forms
        scaled._assemble(loss, calculus.scaled(scale, penalty), self.operator)
        scaled._awaits_evidence = self._awaits_evidence
        if not self._awaits_evidence:
            scaled._complete_forms()
        scaled.model.written = model.written and model.written.scaled(scale)
        scaled._written = self.written and self.written.scaled(scale)
        if self.prox_cones is not None:
            scaled.prox_cones = self.prox_cones.scaled(scale)
        if conic is not None:  # It knows nothing of a penalty that was found inside f.
            scaled.cones = scaled._as_cones() if self.is_split else conic.scaled(scale)
        return scaled


def _half_square(x: Array) -> Array:
    return jnp.sum(x**2) / 2


def _overrules(conic: ConicModel | None) -> bool:
    """Whether a cone program shows that a problem is convex, though a probe of one term alone says not.

    It may be proved so on a domain that it is taken to mean. Or its constraints may contradict each other,
    or confine a term such as 1/x.
    """
    if conic is None:
        return False
    are_confined = (
        on_host(box) and (np.isfinite(box[0]) | np.isfinite(box[1])).all() for box in boxes(conic.program)
    )
    is_proved = conic.convexity == Convexity.PROVED and bool(conic.domains)
    return is_proved or (bool(conic.constraints) and all(are_confined))
