"""What jaxgap says of a program, and what comes of judging that."""

from typing import Any, NamedTuple

import numpy as np


class Claim(NamedTuple):
    """What jaxgap says of the flat point `x`. `slopes` is its derivative of the minimum in the weights."""

    x: np.ndarray
    objective: float
    lower_bound: float
    gap: float
    converged: bool = False
    slopes: np.ndarray | None = None
    status: str | None = None
    convexity: str | None = None


class Outcome(NamedTuple):
    """The `claims` about one program, and those of them that are `solutions`.

    `refusal` is an error that jaxgap raised on purpose; any other is among the `faults`.
    """

    case: Any
    claims: list[Claim]
    solutions: list[Claim]
    faults: dict[str, str]
    refusal: str = ""
