"""From the arguments of a `Problem` to its terms, and to the forms and the operator of the first lowering."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgap import assembly, calculus
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.functions import absent
from jaxgap.functions.conditions import Conditions, read_conditions
from jaxgap.functions.custom import WrongDeclaration, as_function
from jaxgap.functions.terms import Forms, Sides, Term, terms_of
from jaxgap.model import assembled
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Layout, PyTree, is_complex
from jaxgap.operators import LinearMap, Operator
from jaxgap.reader.objective import WrittenObjective
from jaxgap.reader.reading import LOSS
from jaxgap.solvers import routes


class Source(NamedTuple):
    """What a problem was built from.

    Attributes:
        f, g, A, intercept, constraints: the constructor's arguments. A matrix is held as its operator.
        sides: the terms of f and g, with their readings.
        traces: the programs of the user's functions, A among them.
        loss_of_all_rows: the form of f, in which the rows of weight zero are still marked.
        conditions: the `constraints` as read. They are the last term of g.
    """

    f: Any
    g: Any
    A: Any
    intercept: bool
    constraints: Any
    sides: Sides
    traces: list[Program]
    loss_of_all_rows: Form | None
    conditions: Conditions | None


class Parts(NamedTuple):
    """The problem as loss(design·x) + penalty(x).

    Attributes:
        is_split: whether the design, or the penalty, was found inside f.
        written: the objective as the user wrote it.
        compared: what of that each certificate is to compare the forms with.
        refuted: why some term is not convex by itself. The forms then claim nothing.
    """

    loss: Form
    penalty: Form
    design: assembly.Design
    is_split: bool
    written: WrittenObjective
    compared: WrittenObjective | None
    refuted: ValueError | None


def read(f: Any, g: Any, A: Any, like: PyTree, intercept: bool, constraints: Any) -> tuple[Source, Parts]:
    """Traces each of the user's functions once, and lowers the terms to forms.

    The `Parts` make the model. The `Source` is kept for what may come later: the cone program, and pickling.
    """
    loss_function = as_function(f, LOSS)
    is_matrix = not (A is None or callable(A))

    def design_of(A: Any) -> assembly.Design:
        shape = loss_function.natural_shape()
        has_complex_data = any(map(is_complex, jax.tree.leaves(loss_function)))
        return assembly.design(A, like, shape, intercept, has_complex_data=has_complex_data)

    # The terms. They need only the shape of a matrix, and the loss then tells which of its rows count.
    design = design_of(assembly.Outline(A) if is_matrix else A)
    penalty_function = None if g is None else as_function(g, "g")
    sides = Sides(terms_of(loss_function, design.output), [])
    if penalty_function is not None:
        sides.g.extend(terms_of(penalty_function, design.coef))
    conditions = None
    if constraints is not None:
        conditions = read_conditions(constraints, design.coef)
        sides.g.append(conditions.term)
    traces = sides.programs()
    if isinstance(design.operator, LinearMap):
        traces.append(design.operator.program)

    # Their forms.
    forms, refuted = _forms_of(sides)
    takes_params = A is None and not intercept
    written, compared = sides.written(forms, design.output.size, design.coef.size, takes_params=takes_params)
    loss = forms.f
    penalty = forms.g or PiecewiseQuadratic(design.coef.size)

    # The operator.
    if is_matrix and design.output.pairs:
        design = design_of(A)
        A = A.copy()  # The operator is that of the pairs of reals, which is not the user's argument.
    elif is_matrix:
        loss, A = absent.without_rows(loss, A)
        design = design_of(A)
        A = design.operator
    if design.linear is not None:  # A trace can't raise. If A is not linear, the NaN voids each result.
        loss = calculus.scaled(jnp.where(design.linear, 1.0, jnp.nan), loss)

    # Where f takes the params, the data matrix may be inside it. Where there is no g, so may the penalty.
    inner_matrix = None
    if takes_params and sides.g:
        loss, inner_matrix = _beside_a_penalty(loss, penalty, design.coef)
    elif takes_params:
        loss, inner_matrix, penalty = calculus.split_loss(loss)
    if inner_matrix is not None:
        design = design._replace(operator=inner_matrix, output=Layout.array(inner_matrix.shape[0]))
    is_split = takes_params and loss is not forms.f

    source = Source(
        f, g, A, intercept, constraints, sides, traces, forms.f if is_matrix else None, conditions
    )
    return source, Parts(loss, penalty, design, is_split, written, compared, refuted)


def _beside_a_penalty(loss: Form, penalty: Form, coef: Layout) -> tuple[Form, Operator | None]:
    """A smooth loss of the params as one of predictions, and its matrix, if a specialised method then suits.

    The user's dual point is a slope of f in the params, from which no slope in the predictions follows. A
    smooth loss needs none, as it has its gradient. Any other stays whole, and so does one for the cones.
    """
    if not loss.smooth or (apart := calculus.apart_from_maps(loss)) is None:
        return loss, None
    inner, matrix = apart
    if routes.needs_cones(assembled(inner, penalty, matrix, coef)):
        return loss, None
    return inner, matrix


def _forms_of(sides: Sides) -> tuple[Forms, ValueError | None]:
    """The forms, and the error if a term was refused. It may yet be convex within the constraints."""
    try:
        return sides.as_forms(functools.partial(Term.form, may_take_cones=True)), None
    except WrongDeclaration:
        raise
    except ValueError as error:
        return sides.as_forms(Term.form_by_values), error
