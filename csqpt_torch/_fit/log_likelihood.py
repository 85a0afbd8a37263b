"""The log-likelihood as a module, for estimators other than ours."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from csqpt_torch._core.certificate import best_gap
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.kernels.outcomes import Deferred
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.span import Span
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._experiment.bins import count_terms
from csqpt_torch._experiment.experiment import Experiment, checked_experiment, records_of
from csqpt_torch._experiment.problem import Problem, check_possible
from csqpt_torch._fit.scoring import checked_zero
from csqpt_torch._physics.hermitian import hermitian_part, to_coordinates
from csqpt_torch._physics.process import choi_of_kraus
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.machine.devices import Ranks, checked_device
from csqpt_torch._support.validate import flag, whole_number

_DOUBLE = (torch.float64, torch.complex128)


class LogLikelihood(nn.Module):
    """L(E) in nats, of the samples as they stand, for any Choi (Jamiolkowski) operator or any Kraus operators.

    It has no parameters. It can be differentiated any number of times, and works under `torch.func` and
    `torch.compile`. Leading dimensions are a batch. Any precision is taken, and the sums are in double. An operator
    that is not physical enough to be scored raises an `InputError`. The calibration is taken as declared.

    Args:
        experiment: If you change it afterwards, make a new likelihood.
        n_max: The output's cut-off in each mode.
        n_max_in: The input's, if it is another.
        phase_invariant: Score each operator's average over the phase, and hold it against phase-invariant processes.
        device: Where the data are kept. Operators must be there too.

    Attributes:
        dim_in, dim_out: The Choi operator is a matrix of side dim_in · dim_out, with the input first.
        heralded: If so, the operator is that of the successes, and Tr_out E ⪯ I. Otherwise Tr_out E = I.

    >>> import torch
    >>> from csqpt_torch import channels, simulate
    >>> likelihood = LogLikelihood(simulate("attenuation:0.5", [0, 0.4], samples=1000), n_max=4)
    >>> lossy = likelihood(channels.attenuation(0.5).process(4).choi)
    >>> bool(lossy > likelihood.of_kraus(torch.eye(5)[None]))
    True
    """

    def __init__(
        self,
        experiment: Experiment,
        n_max: int,
        *,
        n_max_in: int | None = None,
        phase_invariant: bool = False,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        self._experiment = copy.copy(checked_experiment(experiment))
        self.modes, self.heralded = experiment.modes, experiment.heralded
        most = MAX_CUTOFF[self.modes]
        self.n_max = whole_number(n_max, "n_max", 0, most)
        self.n_max_in = self.n_max if n_max_in is None else whole_number(n_max_in, "n_max_in", 0, most)
        self.dim_in, self.dim_out = (self.n_max_in + 1) ** self.modes, (self.n_max + 1) ** self.modes
        self.phase_invariant = flag(phase_invariant, "phase_invariant")
        check_possible(experiment, self.n_max)
        self._general: Span | None = None  # the inputs for a gap, once one is asked for
        self._share = Ranks()  # of the data, in a minibatch
        self._load(checked_device(device))

    @property
    def device(self) -> torch.device:
        """Where the data are."""
        return self._probes.device

    def forward(self, choi: Tensor) -> Tensor:
        """L of Choi operators E = Σ |m⟩⟨n| ⊗ 𝓔(|m⟩⟨n|), of shape (..., dim_in · dim_out, dim_in · dim_out)."""
        side = self.dim_in * self.dim_out
        choi, is_single = self._widened(choi, (side, side), "Choi operators")
        return self._of_choi(choi, is_single, is_positive=False)

    def of_kraus(self, kraus: Tensor) -> Tensor:
        """L of the processes ρ ↦ Σ KρK†, from operators of shape (..., rank, dim_out, dim_in)."""
        kraus, is_single = self._widened(kraus, (None, self.dim_out, self.dim_in), "Kraus operators")
        if self.phase_invariant:
            return self._of_choi(choi_of_kraus(kraus), is_single, is_positive=True)
        stacked = kraus.flatten(-3, -2)
        traced = stacked.mT @ stacked.conj()  # Tr_out E = (Σ K†K)ᵀ
        branches = self._sent(traced, is_single).flatten(-3, -2) @ stacked.mT  # Kψ for each ket ψ of each probe
        branches = branches.reshape(*kraus.shape[:-3], len(self._probes), -1, self.dim_out)
        return self._scored(branches.mT @ branches.conj(), traced, None, is_single)

    @torch.no_grad()
    def gap(self, choi: Tensor) -> Tensor:
        """The duality gap: no physical process is likelier than this operator by more nats.

        The bound is rigorous, but away from the maximum it is far above the true shortfall. `assess` gives that.
        """
        if self._share.count > 1:
            raise InputError("A minibatch has no gap. Ask the whole likelihood for it.")
        values = self(choi)
        if self._general is None:
            shape = self.n_max, self.n_max_in, self.modes, self.phase_invariant, self.heralded
            self._general = Problem(self._experiment, make_layout(*shape, self.device)).all_inputs
        layout = self._general.layout
        likelihood = self._likelihood.with_probes(self._general.probe_map, layout.identity)
        gaps = []
        for one, value in zip(choi.reshape(-1, *choi.shape[-2:]), values.flatten().tolist(), strict=True):
            operator = layout.with_failure(layout.from_dense(hermitian_part(one.to(torch.complex128))) * layout.mask)
            point = Evaluation(operator, operator, *likelihood.evaluate(operator))
            gaps.append(max(float(point.log_likelihood) + best_gap(likelihood, point) - value, 0.0))
        return layout.tensor(np.reshape(gaps, values.shape))

    def minibatches(self, size: int) -> list[Self]:
        """Likelihoods of about so many samples each, whose mean is this one. Each has its share of every probe.

        Of histograms, counts and grids, each has whole rows or settings. They are the same in every epoch.
        """
        if self._share.count > 1:
            raise InputError("This is a minibatch already. Ask the whole likelihood for smaller ones.")
        records = records_of(self._experiment)
        count = math.ceil(count_terms(records) / whole_number(size, "size", 1))
        shuffled = _shuffled(records)
        batches = [copy.copy(self) for _ in range(count)]
        for number, batch in enumerate(batches):
            LogLikelihood._take_share(batch, Ranks(number, count), shuffled)
        return batches

    def extra_repr(self) -> str:
        return f"n_max={self.n_max}, n_max_in={self.n_max_in}, modes={self.modes}, heralded={self.heralded}"

    @torch.inference_mode(False)
    def _load(self, device: torch.device) -> None:
        """The terms do not depend on the symmetry, so they are made in the layout that takes the least room."""
        layout = make_layout(self.n_max, self.n_max_in, self.modes, True, self.heralded, device)
        self._problem = Problem(self._experiment, layout)
        self._general = None
        probe_map = self._problem.all_inputs.probe_map
        self._probes, self._kets = probe_map.densities, probe_map.kets
        gained = (layout.charge_out - layout.charge_in[:, None]).ravel()
        self._averaging = layout.tensor(gained[:, None] == gained) if self.phase_invariant else None
        self._unit = layout.tensor(np.eye(self.dim_in), torch.complex128)
        records = records_of(self._experiment)
        if self._share.count > 1:
            records = _shuffled(records)
        self._take_share(self._share, records)
        self._trials = layout.tensor(self._likelihood.trials)

    @torch.inference_mode(False)
    def _take_share(self, share: Ranks, records: dict[int, Record]) -> None:
        """Features are built now, where there is room, so that a compiled call finds only tensors."""
        self._share, self._likelihood = share, self._problem.likelihood(records, ranks=share)
        self._likelihood.parts = [
            part.build(part.counts) if isinstance(part, Deferred) and part.is_kept else part
            for part in self._likelihood.parts
        ]

    def _widened(self, operators: Any, shape: tuple[int | None, ...], name: str) -> tuple[Tensor, bool]:
        """In complex128, and whether they came in a lower precision."""
        wanted = f"Give {name} as a tensor (..., {', '.join(str(size or 'rank') for size in shape)})"
        if not isinstance(operators, Tensor):
            raise InputError(f"{wanted}; got {type(operators).__name__}.")
        own = operators.shape[-len(shape) :]
        if len(own) < len(shape) or any(
            size not in (None, got) or not got for size, got in zip(shape, own, strict=True)
        ):
            raise InputError(f"{wanted}; got the shape {tuple(operators.shape)}. Check n_max and n_max_in.")
        if operators.device != self.device:
            raise InputError(f"The {name} are on {operators.device}, and the data on {self.device}. Move one with .to.")
        return operators.to(torch.complex128), operators.dtype not in _DOUBLE

    def _of_choi(self, choi: Tensor, is_single: bool, *, is_positive: bool) -> Tensor:
        scored = hermitian_part(choi) if self._averaging is None else hermitian_part(choi) * self._averaging
        parts = scored.reshape(*choi.shape[:-2], self.dim_in, self.dim_out, self.dim_in, self.dim_out)
        traced = parts.diagonal(dim1=-3, dim2=-1).sum(-1)
        kets = self._sent(traced, is_single)
        states = torch.einsum("...pmn,...mjnk->...pjk", kets.mT @ kets.conj(), parts)
        return self._scored(states, traced, None if is_positive else choi.detach(), is_single)

    def _sent(self, traced: Tensor, is_single: bool) -> Tensor:
        """The probes' kets. In single precision S = Tr_out E is off by 10⁻⁷, which among 10⁷ samples is a nat.

        So each ket is then multiplied by S^(−1/2) ≈ (3I − S)/2, which makes that 10⁻¹⁴.
        """
        if not is_single or self.heralded:
            return self._kets
        return self._kets @ (1.5 * self._unit - 0.5 * traced).unsqueeze(-3)

    def _scored(self, states: Tensor, traced: Tensor, choi: Tensor | None, is_single: bool) -> Tensor:
        zero = checked_zero(traced.detach(), choi, self._probes, self._trials, self.heralded, is_single)
        outputs = to_coordinates(states)
        if self.heralded:  # the failure state takes what the trace lacks
            failure = 1 - states.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
            padded = pad(outputs.unflatten(-1, states.shape[-2:]), (0, 1, 0, 1)).flatten(-2)
            outputs = torch.cat([padded[..., :-1], failure], -1)
        return self._likelihood.differentiable(outputs, self._share.count) + zero

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The data follow a move to another device, and no change of precision."""
        device = fn(self._trials[:0]).device
        if device != self.device:
            self._load(checked_device(device))
        return self

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The tables are built again from the experiment."""
        built = dict.fromkeys(("_problem", "_general", "_likelihood", "_probes", "_kets", "_averaging", "_unit"))
        return {**super().__getstate__(), **built}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._load(self._trials.device)


def _shuffled(records: dict[int, Record]) -> dict[int, Record]:
    """Samples in a fixed random order. In their own, every n-th may have the same phase."""
    shuffled = dict(records)
    for index, record in records.items():
        if isinstance(record, Samples):
            shuffled[index], order = copy.copy(record), np.random.default_rng(index).permutation(record.size)
            for name in record.row_fields:
                setattr(shuffled[index], name, getattr(record, name)[order])
    return shuffled
