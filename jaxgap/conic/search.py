"""A concrete program: each method's proposals are repaired and checked, until one settles it."""

from collections.abc import Iterator

import numpy as np

from jaxgap.conic import checks, costs, evidence, path, repair, sequential
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.conic.checks import Infeasibility
from jaxgap.conic.evidence import Proved
from jaxgap.conic.repair import Candidate
from jaxgap.conic.request import Answer, Claim, Proposal, Request

_ROUNDS = 7


class Search:
    """The best point and the best bound so far, and what has been shown of rays."""

    def __init__(self, arrays: Arrays, request: Request, z: list[np.ndarray]):
        """`z` is an argument inside the domain of each smooth term."""
        self.arrays = arrays
        self.request = request
        self.z = z
        self.methods = costs.methods(arrays.program)
        if request.imposed is not None:  # A formula may have no value on the edge, where the engine ends.
            self.methods.sort(key=lambda method: method != costs.DENSE)
        height = arrays.program.rows.height
        self.point = PrimalDualPoint(request.hint, np.ones(height), np.zeros(height), z)
        self.value = np.inf
        self.miss = np.inf
        """While no point is feasible, how far the best is from its slacks."""
        self.spare = request.hint
        self.outright = Proved.nothing(arrays.program)
        self.within_ulps = self.outright
        self.prices = self.point.y
        """The multipliers from which the highest bound came."""
        self.infeasibility: Infeasibility | None = None
        self.ray: np.ndarray | None = None
        self.shift = np.zeros(height)
        """What the engine adds to rows that contradict each other by less than their tolerance."""
        self.feasibility: Answer | None = None
        """The answer without the objective, once that was asked for."""
        self.steps = 0

    def answer(self) -> Answer:
        """Tries each method in turn, the quicker first."""
        arrays = self.arrays
        request = self.request
        for method in self.methods:
            self._try(method)
            if self._is_finished(request):
                break
        is_open = self.value == np.inf and self.infeasibility is None
        if (is_open or self.ray is not None) and arrays.has_objective and not self._is_spent():
            self._ask_if_feasible()

        point = self.point
        proved = self._best_bound()
        is_empty = False
        if proved.lower_bound > self.value and proved.lower_bound > self.value + self._charge():
            # Only the bound's own multipliers price the violations high enough to explain that.
            point = point._replace(y=self.prices)
        if self.value == np.inf and self.infeasibility is not None:
            point, proved, _ = self.infeasibility
            is_empty = True
            if request.imposed is not None:
                alone = self._without(request.imposed.array)
                proved = alone.proved
                is_empty = alone.is_empty
        return Answer(
            point=point,
            spare=self.spare,
            value=self.value,
            proved=proved,
            is_convex=evidence.is_convex(arrays, point, arrays.at(point), proved),
            is_empty=np.bool_(is_empty),
            ray=self.ray,
            steps=self.steps,
            units=arrays.units,
        )

    def _try(self, method: str) -> None:
        """Considers the proposals of one method, until they run out or the program is settled."""
        if method == costs.ENGINE:
            proposals = sequential.proposals(self.arrays.shifted(self.shift), self._remaining(), self.z)
        else:
            proposals = self._by_dense_method()
        for proposal in proposals:
            self._consider(proposal, is_central=method == costs.DENSE)
            if costs.ENGINE in self.methods and self._shift_rows_if_needed(proposal.claim):
                self._try(costs.ENGINE)
                return
            # A bound that rests on ulps waits for the method's next try, which may make it outright.
            waits = self._best_bound().rests_on_ulps and proposal.has_wider_sequel and not self._is_spent()
            if self._is_finished(self.request.deeper(self.arrays.is_curved)) and not waits:
                return

    def _shift_rows_if_needed(self, claim: Claim) -> bool:
        """Shifts the rows so that a point which nearly met them meets them exactly; returns whether it did.

        Rows may contradict each other by less than their tolerance, as rounded marginals do. The engine's
        multipliers then run off, or grow so large that the charge for the violations spoils the gap.
        """
        arrays = self.arrays
        if self.shift.any() or not arrays.has_objective or self._is_spent():
            return False
        if self.value < np.inf and (charge := self._charge()) > self.request.gap(self.value):
            self.shift = repair.shortfall(arrays, self.point)
            self.value += charge
        elif self.value == np.inf and claim == "infeasible" and not self._is_finished(self.request):
            found = self._ask_if_feasible()
            if found.value < np.inf:
                self.shift = repair.shortfall(arrays, found.point)
                self.infeasibility = None
        if self.shift.any():  # With no exactly feasible point, any number is a bound.
            self.outright = self.within_ulps = Proved.nothing(arrays.program)
        return bool(self.shift.any())

    def _charge(self) -> float:
        """About what the tolerated violations of the point take off its value."""
        return abs(self.point.y) @ abs(repair.shortfall(self.arrays, self.point))

    def _best_bound(self) -> Proved:
        """The outright bound, unless only the other is tight."""
        is_enough = self.value - self.outright.lower_bound <= self.request.gap(self.value) < np.inf
        if is_enough or self.outright.lower_bound >= self.within_ulps.lower_bound:
            return self.outright
        return self.within_ulps

    def _is_spent(self) -> bool:
        return self.steps >= self.request.steps or self.request.is_late()

    def _is_finished(self, request: Request) -> bool:
        is_empty = self.infeasibility is not None and not self.infeasibility.may_be_tolerated
        if is_empty or self.ray is not None or self._is_spent():
            return True
        lower_bound = max(self.outright.lower_bound, self.within_ulps.lower_bound)
        return self.value < np.inf and self.value - lower_bound <= 0.9 * request.gap(self.value)

    def _remaining(self) -> Request:
        return self.request.replace(steps=self.request.steps - self.steps)

    def _by_dense_method(self) -> Iterator[Proposal]:
        """Yields the points of the central path. Each round resumes it, with its floor under μ rescaled."""
        arrays = self.arrays
        request = self._remaining()
        end = path.first(arrays, request, self.z)
        factor = 1.0
        for number in range(_ROUNDS):
            before = end
            end = path.follow(arrays, request, end.resumed(), factor)
            steps = int(end.steps - before.steps)
            if not end.has_arrived and not end.has_ended:  # The steps or the time ran out.
                yield Proposal(end.point, "minimum", steps)
                return
            if not end.has_arrived:
                yield Proposal(end.point, "infeasible", steps)
                yield Proposal(end.point._replace(v=end.point.v - end.central.v), "unbounded", 0)
                yield Proposal(end.point, "minimum", 0)
                return
            if end.central is not end.point:
                self._take_point(Candidate.of(arrays, end.point))
            yield Proposal(end.central, "minimum", steps, has_wider_sequel=number == 0)
            if end.central is not end.point:
                yield Proposal(end.point, "minimum", 0)
            # A proof that fails gets one more step, then wider margins. A loose one gets a smaller μ.
            value = arrays.value(end.point, end.at)
            if not value - self._best_bound().lower_bound <= 10 * factor * request.gap(value):
                factor *= 20 if number else 1
            elif factor > 1 or factor < 0.01:
                return
            else:
                factor *= 0.2

    def _ask_if_feasible(self) -> Answer:
        """Solves the program without its objective, for Farkas' ray or for a point from which a ray starts.

        Far out, contradictory rows hold within their tolerance. So no ray starts from a far iterate.
        """
        if self.feasibility is None:
            search = Search(self.arrays.without_objective(), self._remaining().replace(imposed=None), self.z)
            self.feasibility = search.answer()
            self.steps += int(self.feasibility.steps)
            if self.feasibility.is_empty:
                self.infeasibility = search.infeasibility
                self.value = np.inf
        self.spare = self.feasibility.point.v
        if self.feasibility.value == np.inf:
            self.ray = None
        return self.feasibility

    def _without(self, imposed: np.ndarray) -> Answer:
        """The answer on feasibility when the `imposed` rows are fixed inside their cones."""
        freed = self.arrays.without_objective().freed(imposed)
        return Search(freed, self.request.replace(imposed=None), self.z).answer()

    def _consider(self, proposal: Proposal, *, is_central: bool) -> None:
        """Checks what a proposal claims, and keeps what that proves: a point and a bound, or a ray."""
        arrays = self.arrays
        point = proposal.point
        claim = proposal.claim
        self.steps += proposal.steps
        if claim == "unbounded":
            self.ray = checks.receding_ray(arrays, point.v)
        elif not np.isfinite(point.v).all() or not np.isfinite(point.y).all():
            return
        elif claim == "minimum":
            point = point._replace(y=point.y * arrays.has_objective)
            candidate = Candidate.of(arrays, point, is_central=is_central)
            self._take_point(candidate)
            self._take_bound(candidate)
        elif claim == "infeasible" and self.value == np.inf:
            self.infeasibility = checks.infeasibility(arrays, point) or self.infeasibility

    def _take_point(self, candidate: Candidate) -> None:
        """Keeps the repaired point if it is the best. While none is feasible, it keeps the nearest."""
        arrays, point, at, _, _ = candidate
        for v in repair.feasible_points(candidate):
            repaired = point._replace(v=v)
            value = arrays.value(repaired, arrays.at(repaired))
            # Within the rows' tolerance a point can be lower by a little, and then the later is the sharper.
            if value <= self.value + 1e-3 * self.request.gap(value):
                self.point = repaired
                self.value = value
                self.spare = point.v
            if value <= candidate.value + 0.1 * self.request.gap(value):
                break
        miss = arrays.miss(point, at)
        if self.value == np.inf and miss < self.miss:
            self.point = point
            self.miss = miss
            self.spare = point.v

    def _take_bound(self, candidate: Candidate) -> None:
        """Keeps the best of its bounds, until an outright one is tight."""
        value = self.value if self.value < np.inf else candidate.value
        enough = value - 0.9 * self.request.deeper(self.arrays.is_curved).gap(value)
        bounds = checks.bounds(candidate, self.request)
        while not self.outright.lower_bound >= enough and (proved := next(bounds, None)) is not None:
            if proved.lower_bound > max(self.outright.lower_bound, self.within_ulps.lower_bound):
                self.prices = candidate.point.y
            if proved.rests_on_ulps:
                self.within_ulps = max(proved, self.within_ulps, key=lambda each: each.lower_bound)
            else:
                self.outright = max(proved, self.outright, key=lambda each: each.lower_bound)
