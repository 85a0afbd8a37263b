"""Where a solver starts."""

from torch import Tensor

from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Options
from csqpt_torch._core.solvers.low_rank import low_rank_start, suits_low_rank_factor
from csqpt_torch._physics.hermitian import eigh

_SEED = 1e-4  # of the unbiased process in a start, since the update cannot grow a weight from nothing


def is_low_rank(likelihood: Likelihood, options: Options) -> bool:
    """Whether the factor is to have low rank."""
    return options.narrow and suits_low_rank_factor(likelihood.layout)


def starting_factor(likelihood: Likelihood, options: Options) -> Tensor:
    """A factor from which every process can be reached."""
    if options.start is None:
        return unbiased_start(likelihood, low_rank=is_low_rank(likelihood, options))
    if options.is_inside:
        return options.start
    return start_near(likelihood, likelihood.layout.square(options.start), low_rank=is_low_rank(likelihood, options))


def unbiased_start(likelihood: Likelihood, *, low_rank: bool) -> Tensor:
    """A factor that favours no process, but has the observed mean success rate."""
    return low_rank_start(likelihood) if low_rank else likelihood.layout.unbiased_factor(likelihood.success_rate)


def start_near(likelihood: Likelihood, operator: Tensor, *, low_rank: bool) -> Tensor:
    """A factor of this E, with a seed of the unbiased start. A low-rank one keeps the commonest Kraus operators."""
    layout, seed = likelihood.layout, unbiased_start(likelihood, low_rank=low_rank)
    if not low_rank:
        return layout.normalise(layout.factorise(operator + _SEED * layout.square(seed)))
    columns = layout.as_blocks(layout.factorise(operator))[0]
    visits = columns.mH @ layout.lift(likelihood.exposure())[0] @ columns
    kept = seed.shape[-1] // layout.outputs
    strongest = eigh(visits)[1][:, -kept:]
    return layout.normalise(layout.as_factor((columns @ strongest)[None]) + _SEED**0.5 * seed)
