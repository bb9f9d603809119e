"""What keeps Newton's steps on the engine safe: each block of a smooth term moves only as far as its
expansion holds, and has at least the curvature of its *floor*, which comes from the secants of earlier moves.
"""

import numpy as np
import scipy.sparse

from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.expansion import Expansion
from jaxgap.conic.smooth import Derivatives, SmoothBlocks
from jaxgap.numerics.rounding import eps

_HALVINGS = 60


def first_floors(arrays: Arrays, at: Linearisation) -> list[np.ndarray]:
    """They hold a block with no curvature of its own to about the size of the data."""
    floors = []
    for here, argument in zip(at.smooth, arrays.arguments, strict=True):
        sizes = abs(argument.matrix) @ arrays.units.variables[: arrays.kept] * arrays.units.reach
        floors.append(0.1 * abs(here.gradient) / np.maximum(sizes, eps()))
    return floors


def with_floors(
    arrays: Arrays, model: Expansion, point: PrimalDualPoint, at: Linearisation, floors: list[np.ndarray]
) -> Expansion:
    """The expansion in which each argument of a smooth term has at least the curvature of its floor."""
    if not floors:
        return model
    own = np.concatenate(
        [blocks.curvature(here) for blocks, here in zip(arrays.smooth, at.smooth, strict=True)]
    )
    lags = np.concatenate(
        [argument(point.v) - z for argument, z in zip(arrays.arguments, point.z, strict=True)]
    )
    before = np.zeros(model.curvature.shape[0] - len(own))
    added = np.concatenate([before, np.maximum(np.concatenate(floors) - own, 0)])
    return model._replace(
        cost=model.cost + (added * np.concatenate([before, lags])) @ model.arguments,
        curvature=model.curvature + scipy.sparse.diags_array(added),
    )


def advanced(
    arrays: Arrays, old: PrimalDualPoint, at: Linearisation, new: PrimalDualPoint, floors: list[np.ndarray]
) -> tuple[PrimalDualPoint, list[np.ndarray], float]:
    """The next point of expansion, the curvature that the last one lacked, and its error at `new`."""
    # The products in the rows were taken as linear, which they are not.
    moves = (arrays.left(new.v) - arrays.left(old.v)) * (arrays.right(new.v) - arrays.right(old.v))
    in_rows = arrays.program.by_term(arrays.nonlinear.transposed_times(new.y + old.y, len(arrays.costs)))[0]
    error = abs(in_rows @ moves)
    z = []
    secants = []
    for i, blocks in enumerate(arrays.smooth):
        move = arrays.arguments[i](new.v) - old.z[i]
        share, own_secants, own_error = _block_steps(blocks, at.smooth[i], old.z[i], move, floors[i])
        z.append(old.z[i] + share * move)
        secants.append(own_secants)
        error += own_error
    # A multiplier that fell to zero would take its row's curvature with it.
    y = np.where(arrays.program.curved(), np.maximum(new.y, 0.01 * old.y), new.y)
    return new._replace(y=y, z=z), secants, error


def _block_steps(
    blocks: SmoothBlocks, here: Derivatives, z: np.ndarray, move: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """For each argument, the safe share of its move and the curvature that it lacked; and the error."""
    slope = blocks.by_block(here.gradient * move)
    noise = blocks.noise(here, z)
    own_bend = blocks.by_block(move * blocks.hessian(here).times(move))
    bend = own_bend + blocks.by_block(np.maximum(floor - blocks.curvature(here), 0) * move**2)
    shares = np.ones(blocks.count)
    for halving in range(_HALVINGS):
        # It looks a little further than it goes, so that it stays off the edge of the domain.
        beyond = blocks.rise(here, z, shares[blocks.inputs] / 0.9 * move)
        is_too_long = ~((beyond >= -noise) & (beyond <= 10 * shares * (abs(slope) + shares * bend) + noise))
        if not is_too_long.any():
            break
        shares = np.where(is_too_long, shares * (0.5 if halving else 0.89), shares)

    reached = blocks.rise(here, z, shares[blocks.inputs] * move)
    length = shares**2 * blocks.by_block(move**2)
    excess = np.maximum(2 * (reached - noise) - 2 * shares**2 * own_bend, 0)
    secants = np.where(length > 0, excess / length, 0)[blocks.inputs]
    errors = abs(reached - shares**2 * bend / 2) + (1 - shares) * bend
    return shares[blocks.inputs], secants, np.maximum(errors - noise, 0).sum()
