"""The settings in which jaxgap is given a program, and what an error of jaxgap counts as."""

import contextlib
import traceback
import warnings
from pathlib import Path
from unittest import mock

import jax

import jaxgap as jg


@contextlib.contextmanager
def settings_of(case):
    """Sets the dtype of `case`, and if it is `compiled` keeps jaxgap from starting in NumPy."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(case.dtype == "float64"))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if case.compiled:
            stack.enter_context(mock.patch("jaxgap.numerics.compilation.INTERPRETED_USES", 0))
        yield


def after_error(outcome, error):
    """`outcome` with a refusal if jaxgap itself raised a ValueError or a TypeError, and else with a fault."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    text = f"{type(error).__name__}: {error}"
    is_deliberate = Path(jg.__file__).parent in Path(place.filename).parents and place.line.startswith(
        "raise"
    )
    if is_deliberate and isinstance(error, ValueError | TypeError):
        return outcome._replace(refusal=text)
    crash = f"{text[:300]} ({Path(place.filename).name}:{place.lineno})"
    return outcome._replace(faults=outcome.faults | {"a crash": crash})
