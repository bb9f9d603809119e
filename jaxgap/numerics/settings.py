"""jaxgap works by its own rules, whichever of JAX's checks the user has turned on.

Those checks are meant for the user's code. The library mixes dtypes and ranks, computes with NaN and infinity
on purpose, and hands NumPy's arrays to compiled programs. So each way into it is marked `own_rules`, which
suspends the checks in this thread until the call returns. That goes for derivative rules too, since JAX may
call them long after. The settings are part of jit's key, so all users get the same compiled programs.

One more rule holds there: a matrix product has the full precision of its dtype. A GPU's default is TF32, with
ten bits. That goes for the user's own functions too, which are traced inside.
"""

import contextlib
import contextvars
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

_checks = operator.attrgetter(
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_device",
    "jax_transfer_guard_device_to_host",
)


class _Promotion(NamedTuple):
    """The user's rules of promotion, and the precision in which the user works."""

    dtypes: str
    ranks: str
    x64: bool


_USERS: contextvars.ContextVar[_Promotion | None] = contextvars.ContextVar("users_promotion", default=None)
"""Set during a `first_reading` under rules that are not jaxgap's."""


def full_precision() -> jax.lax.Precision:
    """What to ask of a matrix product, so that it has the full precision of its dtype on any device.

    Float64 has that by default. Asked for more, some versions of XLA on the CPU no longer vectorise a product
    with a vector, and take over ten times as long. Float32 must ask all the same, since what is traced on a
    CPU may be exported to a GPU.
    """
    default_is_full = jax.config.jax_enable_x64 and jax.default_backend() == "cpu"
    if default_is_full:
        return jax.lax.Precision.DEFAULT
    return jax.lax.Precision.HIGHEST


def precisely(function: F) -> F:
    """Makes the products in `function` have `full_precision`, also if JAX traces it outside `own_rules`."""

    @functools.wraps(function)
    def with_full_precision(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision(full_precision().name.lower()):
            return function(*args, **kwargs)

    return cast(F, with_full_precision)


def own_rules(target: F) -> F:
    """Makes a function, or each public and special method of a class, run with JAX's checks suspended.

    It adds one frame to the stack, which a warning's `stacklevel` must count.
    """
    if not isinstance(target, type):
        return _scoped(target, is_reading=False)
    for name, method in list(vars(target).items()):
        is_private = name.startswith("_") and not name.endswith("__")
        if inspect.isfunction(method) and not is_private and not hasattr(method, "has_own_rules"):
            setattr(target, name, own_rules(method))
    return target


def first_reading(function: F) -> F:
    """`own_rules`, for a call that is the first to trace the user's functions. See `users_rules`."""
    return _scoped(function, is_reading=True)


@contextlib.contextmanager
def users_rules() -> Iterator[None]:
    """During a `first_reading`, restores the user's rules of promotion, for a call of the user's function.

    Such rules refuse a function but never change it. So the traces that jaxgap makes for its own ends, later
    or in float64, do without them.
    """
    promotion = _USERS.get()
    with contextlib.ExitStack() as stack:
        stack.callback(_USERS.reset, _USERS.set(None))  # The function may call jaxgap, under further rules.
        if promotion is not None and promotion.x64 == jax.config.jax_enable_x64:
            stack.enter_context(jax.numpy_dtype_promotion(promotion.dtypes))
            stack.enter_context(jax.numpy_rank_promotion(promotion.ranks))
        yield


def _scoped(function: F, *, is_reading: bool) -> F:
    @functools.wraps(function)
    def by_own_rules(*args: Any, **kwargs: Any) -> Any:
        is_unchecked = _checks_nothing()
        precision = full_precision().name.lower()
        if is_unchecked and jax.config.jax_default_matmul_precision == precision:
            return function(*args, **kwargs)
        checks = contextlib.nullcontext() if is_unchecked else _suspended_checks(is_reading)
        with checks, jax.default_matmul_precision(precision):
            return function(*args, **kwargs)

    vars(by_own_rules)["has_own_rules"] = True
    return cast(F, by_own_rules)


def _checks_nothing() -> bool:
    """Whether JAX checks nothing already, as by default. To ask is far quicker than to set."""
    config = jax.config
    if config.jax_numpy_dtype_promotion != "standard" or config.jax_numpy_rank_promotion != "allow":
        return False
    return {None, False, "allow"}.issuperset(_checks(config))


@contextlib.contextmanager
def _suspended_checks(is_reading: bool) -> Iterator[None]:
    config = jax.config
    with contextlib.ExitStack() as stack:
        if is_reading:
            dtypes = config.jax_numpy_dtype_promotion
            promotion = _Promotion(dtypes, config.jax_numpy_rank_promotion, config.jax_enable_x64)
            stack.callback(_USERS.reset, _USERS.set(promotion))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.transfer_guard("allow"))
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
        yield
