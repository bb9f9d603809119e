"""Forms made of forms: scaled, shifted, selected, composed and added."""

from jaxgap.calculus.rules import (
    apart_from_maps,
    composed,
    scaled,
    selected,
    shifted,
    side_by_side,
    split_loss,
    split_smooth,
    summed,
)

__all__ = [
    "apart_from_maps",
    "composed",
    "scaled",
    "selected",
    "shifted",
    "side_by_side",
    "split_loss",
    "split_smooth",
    "summed",
]
