"""Whether an operator from outside is physical enough to be scored.

An operator that gains probability gains likelihood with it: a trace of 1 + ε is worth ε nats for each sample. So a
violation is measured in nats, and only as far as the probes reach. With W = Σ trials · ρᵀ, that is the sum of the
positive eigenvalues of W^½ (Tr_out E − I) W^½.

The check is a PyTorch operator of its own, so that it also runs, and raises, under `vmap` and `torch.compile`.
"""

from typing import Any

import torch
from torch import Tensor

from csqpt_torch._support.errors import InputError

_MOST_UNEARNED = 0.5  # nats, that an operator in double precision may owe to its violations
_SINGLE_ROUNDING = 1e-5  # of an element, after a network's arithmetic in single precision
_DOUBLE_ROUNDING, _MOST_VIOLATION = 1e-10, 1e-4  # the limits on what is allowed in an element
_MOST_LOST = 0.01  # of a probe, unless the process is heralded. A channel that is cropped at a cut-off loses a little.
_TRACE_REMEDY = "With S = Σ K†K, replace each Kraus operator K by K S^(−1/2)."


@torch.library.custom_op("csqpt_torch::checked_zero", mutates_args=())
def checked_zero(
    traced: Tensor, choi: Tensor | None, probes: Tensor, trials: Tensor, heralded: bool, is_single: bool
) -> Tensor:
    """0, to be added to the log-likelihood, unless it raises. `traced` is Tr_out E. Kraus operators need no `choi`."""
    if not traced.isfinite().all() or not (choi is None or choi.isfinite().all()):
        raise InputError("The operator is not all finite, so it cannot be scored. Has the optimiser diverged?")
    total = float(trials.sum())
    rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
    if choi is not None:
        _check_positive(choi, min(max(_MOST_UNEARNED / total, rounding), _MOST_VIOLATION))
    _check_trace(traced, probes, trials, heralded, max(_MOST_UNEARNED, rounding * total))
    return trials.new_zeros(())


@checked_zero.register_fake
def _zero_alone(traced: Tensor, choi: Tensor | None, probes: Tensor, trials: Tensor, *_: bool) -> Tensor:
    return trials.new_empty(())


@checked_zero.register_vmap
def _over_a_batch(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, None]:
    moved = [each if axis is None else each.movedim(axis, 0) for each, axis in zip(arguments, axes, strict=True)]
    return checked_zero(*moved), None


def _adjoint(matrix: Tensor) -> Tensor:
    """`mH` conjugates lazily, which a compiled graph's first run does not apply within an operator."""
    return matrix.conj_physical().mT


def _check_positive(choi: Tensor, allowed: float) -> None:
    if (skew := float((choi - _adjoint(choi)).abs().max())) > 2 * _MOST_VIOLATION:
        raise InputError(
            f"The Choi operator is not Hermitian, by {skew:.2g}, so it cannot be scored. Build it as A @ A.mH."
        )
    choi = (choi + _adjoint(choi)) / 2
    unit = torch.eye(choi.shape[-1], dtype=choi.dtype, device=choi.device)
    if torch.linalg.cholesky_ex(choi + allowed * unit).info.any():
        raise InputError(
            f"The Choi operator is not positive: it has the eigenvalue {torch.linalg.eigvalsh(choi).min():.2g}, and "
            f"only {-allowed:.2g} can be scored. Build it as A @ A.mH, or give Kraus operators."
        )


def _check_trace(traced: Tensor, probes: Tensor, trials: Tensor, heralded: bool, allowed: float) -> None:
    traced, probes, trials = (traced + _adjoint(traced)).cpu() / 2, probes.cpu(), trials.cpu()  # these are small
    values, vectors = torch.linalg.eigh((trials[:, None, None] * probes.mT).sum(0))
    root = vectors * values.clamp_min(0).sqrt()
    excess = traced - torch.eye(traced.shape[-1])
    unearned = float(torch.linalg.eigvalsh(_adjoint(root) @ excess @ root).clamp_min(0).sum(-1).max())
    if unearned > allowed:
        raise InputError(
            f"The operator is not physical enough to be scored: its partial trace Tr_out E exceeds the identity, which "
            f"is worth up to {unearned:.3g} nats. {_TRACE_REMEDY} The Choi operator has its input first, and the trace "
            f"{traced.shape[-1]}."
        )
    lost = -float(torch.einsum("pmn,...mn->...p", probes, excess).real.min())
    if lost > _MOST_LOST and not heralded:
        raise InputError(
            f"The operator is not physical enough to be scored: it does not preserve the trace, and loses {lost:.1%} "
            f"of a probe, but this experiment always succeeds. {_TRACE_REMEDY} If it is a channel that was cropped, "
            "raise n_max."
        )
