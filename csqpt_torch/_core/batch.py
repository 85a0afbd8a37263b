"""Problems of one shape, solved together."""

import math
from collections.abc import Sequence

from torch import Tensor

from csqpt_torch._core.certificate import tight_gap
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Maximiser
from csqpt_torch._core.solvers.rer import AcceleratedRer

_STRIDE = 40  # steps between two looks at the certificates


class AllCertified(Maximiser):
    """RER on `members`, which are copies of a likelihood with other data or another calibration.

    Each leaves the batch as soon as its own gap is certified. They start cold, as a fit does: from the estimate, rows
    that the data leave open would not move.

    Attributes:
        fits: By its place among the members, the factor of each that has left, and whether it was certified.
    """

    def __init__(
        self, likelihood: Likelihood, members: Sequence[Likelihood], tolerance: float, max_iterations: int
    ) -> None:
        solver = AcceleratedRer(likelihood.held_at(likelihood.theta), tolerance)
        solver.load_state_dict({name: t.expand(len(members), *t.shape) for name, t in solver.state_dict().items()})
        solver.likelihood = likelihood.batched(members)
        super().__init__(solver, max_iterations, _STRIDE)
        self.likelihood, self.going, self.previous = likelihood, dict(enumerate(members)), solver.previous
        self.fits: dict[int, tuple[Tensor, bool]] = {}

    @property
    def operations(self) -> float:
        return len(self.going) * self.solver.operations

    def look(self, first: Tensor, point: Evaluation) -> None:
        solver, tolerance = self.solver, self.solver.tolerance
        settled = ((point.log_likelihood - self.previous).abs() < tolerance).tolist()
        rows = []
        for row, (place, member) in enumerate(list(self.going.items())):
            own = Evaluation(*(part[row] for part in point))
            certified = settled[row] and tight_gap(member.held_at(member.theta), own, tolerance) <= tolerance
            if certified or self.iterations >= self.max_iterations:
                del self.going[place]
                self.fits[place] = own.factor, certified
            else:
                rows.append(row)
        self.previous, self.converged = point.log_likelihood[rows], not rows
        if 0 < len(rows) < len(settled):
            solver.load_state_dict({name: tensor[rows] for name, tensor in solver.state_dict().items()})
            solver.likelihood = self.likelihood.batched(list(self.going.values()))


def affordable_batch(likelihood: Likelihood, values: float, wanted: int) -> int:
    """How many of the `wanted` problems there is room to solve together.

    Each holds so many `values` of its own, and more while it passes over the data.
    """
    each = math.ceil(values) + max((part.working_values for part in likelihood.parts), default=0)
    return max(likelihood.layout.affordable(wanted * each) // each, 1)
