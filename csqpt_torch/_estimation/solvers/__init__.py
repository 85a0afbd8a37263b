"""The solvers, one to a file, by the names that users know."""

from torch import Tensor

from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.solvers.auto import Auto
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._estimation.solvers.gradient import Adam, Lbfgs
from csqpt_torch._estimation.solvers.guided import Guided
from csqpt_torch._estimation.solvers.newton import Newton
from csqpt_torch._estimation.solvers.plain import PlainRer
from csqpt_torch._estimation.solvers.projected import ProjectedGradient
from csqpt_torch._estimation.solvers.rer import AcceleratedRer
from csqpt_torch._estimation.solvers.thin import ThinRer
from csqpt_torch._estimation.solvers.thin_factor import suits_thin_factor

METHODS = ("auto", "rer", "rer-plain", "newton", "lbfgs", "adam", "projected")
GUIDED_METHODS = ("auto", "rer")  # on unbinned samples, these first climb a histogram
NEWTON_METHODS = ("auto", "newton")  # these take curvature from coarse bins


def make_solver(
    method: str, likelihood: Likelihood, tolerance: float, *, dilution: float | str | None = None, narrow: bool = True
) -> Solver:
    """The solver of this name, at its start. Unless `narrow`, no factor is thin."""
    thin = narrow and suits_thin_factor(likelihood.layout)
    if method in GUIDED_METHODS:
        rer = ThinRer(likelihood, tolerance) if thin else AcceleratedRer(likelihood, tolerance)
        return Auto(rer) if method == "auto" else rer
    if method == "rer-plain":
        return PlainRer(likelihood, tolerance, 1.0 if dilution is None else dilution)
    if method == "lbfgs":
        return Lbfgs(likelihood, tolerance, thin=thin)
    if method == "adam":
        return Adam(likelihood, tolerance, thin=thin)
    if method == "newton":
        return Newton(likelihood, tolerance)
    return ProjectedGradient(likelihood, tolerance)


def make_guided_solver(
    method: str, likelihood: Likelihood, tolerance: float, start: Tensor, binned: Likelihood, *, narrow: bool = True
) -> Solver:
    """The solver that goes on from the optimum of `binned` to that of the samples."""
    thin = narrow and suits_thin_factor(likelihood.layout)
    rer = Guided(likelihood, tolerance, start, binned, ThinRer if thin else AcceleratedRer)
    return Auto(rer, warm=True) if method == "auto" else rer
