"""Two traits were renamed, and forms may still use the old names in every way they could."""

import pickle

import jax
import own
import pytest
from jaxgap.functions.form import Form
from test_released import opened

import jaxgap as jg


class InItsBody(Form):
    centred = False


class Inheriting(InItsBody):
    pass


class ByAProperty(Form):
    centred = property(lambda self: not super().centred)


class Static(Form):
    static = ("centred",)

    def __init__(self):
        self.centred = False


class Mixin:
    centred = False


class Mixed(Mixin, Form):
    pass


@pytest.mark.parametrize("kind", [InItsBody, Inheriting, Static, Mixed])
def test_both_names_agree(kind):
    form = kind()
    for copy in (form, jax.tree.map(lambda leaf: leaf, form), pickle.loads(pickle.dumps(form))):
        assert copy.coercive is copy.centred is False and not jax.tree.leaves(copy)
    assert form.replace(centred=True).coercive and form.replace(coercive=True).centred


def test_shift_invariance_was_called_balanced():
    class ByRows(Form):
        balanced = 3

    assert ByRows().shift_invariant == 3 and ByRows().replace(balanced=2).shift_invariant == 2
    assert jg.Problem(jg.Multinomial([0, 1, 2]), jg.L1(1.0)).model.f.balanced == 3


def test_a_property_may_ask_its_base_class():
    assert ByAProperty().coercive is ByAProperty().centred is False


def test_the_librarys_forms_answer_to_the_old_name():
    assert own.PNorm(4, 2.0, 0.3).centred


def test_a_stored_form_keeps_the_trait():
    model = opened(1, "problem dual")[0].model
    for form in (model.f, model.g):
        assert "coercive" in vars(form) and "centred" not in vars(form)
