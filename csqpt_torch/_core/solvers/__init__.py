"""The solvers, by the names that users know. This table loads nothing, so that `csqpt --help` can show it."""

from typing import NamedTuple


class Method(NamedTuple):
    """A row of the table.

    Attributes:
        builder: As "module:function" within this folder. The function takes a `Likelihood` and `Options`.
        is_guided: Whether, on unbinned samples, it first maximises the likelihood of a histogram.
        takes_newton_steps: Those take their curvature from coarse bins.
    """

    builder: str
    is_guided: bool = False
    takes_newton_steps: bool = False


METHODS = {
    "auto": Method("auto:auto", is_guided=True, takes_newton_steps=True),
    "rer": Method("guided:rer", is_guided=True),
    "rer-plain": Method("plain:plain"),
    "newton": Method("newton:newton", takes_newton_steps=True),
    "lbfgs": Method("gradient:Lbfgs"),
    "adam": Method("gradient:Adam"),
    "projected": Method("projected:ProjectedGradient"),
}
