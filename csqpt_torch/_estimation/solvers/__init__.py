"""The solvers, one to a file, by the names that users know."""

from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._estimation.solvers.gradient import Adam, Lbfgs
from csqpt_torch._estimation.solvers.guided import GuidedRer
from csqpt_torch._estimation.solvers.newton import Newton
from csqpt_torch._estimation.solvers.plain import PlainRer
from csqpt_torch._estimation.solvers.projected import ProjectedGradient
from csqpt_torch._estimation.solvers.rer import AcceleratedRer

__all__ = ["SOLVERS", "AcceleratedRer", "GuidedRer", "PlainRer", "Solver"]

SOLVERS: dict[str, type[Solver]] = {
    "rer": AcceleratedRer,
    "rer-plain": PlainRer,
    "newton": Newton,
    "lbfgs": Lbfgs,
    "adam": Adam,
    "projected": ProjectedGradient,
}
