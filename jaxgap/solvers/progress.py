"""A progress bar for terminals and notebooks."""

import math
import warnings
from typing import Any

import jax

from jaxgap.numerics.tree import Array, is_traced


def new_bar(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")  # The text bar serves as well.
        from tqdm.auto import tqdm
    return tqdm(**options)


class GapBar:
    """Fills as the gap falls from its first finite value to the tolerance, on a log scale."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.first = math.inf

    def report(self, *standing: Array) -> None:
        """Takes the arguments of `_show`, also under a trace."""
        if is_traced(standing):
            jax.debug.callback(self._show, *standing)
        else:
            self._show(*standing)

    def open(self) -> None:
        """Shows the bar, and starts its clock."""
        if self.bar is None:
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self.bar = new_bar(total=100, miniters=0, bar_format=layout)

    def _show(self, steps: Array, objective: Array, gap: Array, target: Array, ended: Array) -> None:
        self.open()
        gap = float(gap)
        target = max(float(target), 1e-300)
        if math.isinf(self.first):
            self.first = gap
        done = 1.0 if gap <= target else 0.0
        if target < gap < self.first:
            done = (math.log(self.first) - math.log(gap)) / (math.log(self.first) - math.log(target))
        self.bar.set_description_str(f"step {steps}, objective {objective:.8g}, gap {gap:.1e}", refresh=False)
        self.bar.update(int(100 * done) - self.bar.n)
        if ended:
            self.bar.close()
            self.bar = None
            self.first = math.inf
