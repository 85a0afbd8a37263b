"""A process as a gate on a code: its fidelity and its leakage, and whether the data determine them."""

from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._inference.error_bars.figures.means import Means, Observable, Success
from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._physics.encoding.codes import words_within
from csqpt_torch._physics.encoding.gates import read_gate
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.process import Process, choi_of_kraus


class GateFigures(NamedTuple):
    """Means over all pure states of the code. For a heralded process, the first two are given success.

    Attributes:
        fidelity: Of ⟨Uψ|𝓔(ψ)|Uψ⟩. What leaks counts against it.
        leakage: The probability of leaving the code space.
        success: None unless the process is heralded.
    """

    fidelity: Interval
    leakage: Interval
    success: Interval | None

    @property
    def spread(self) -> float:
        """The width of the wider interval of the first two. NaN without intervals."""
        return max(each.upper - each.lower for each in (self.fidelity, self.leakage))


class Code:
    """Code words on the input and on the output of one process, as the columns of two isometries V."""

    def __init__(self, code_words: Any, process: Process) -> None:
        words = words_within(code_words, min(process.n_max_in, process.n_max), process.modes).T
        self.size = words.shape[1]
        self.inputs = resize(words, process.n_max_in + 1, process.modes, (0,))
        self.outputs = resize(words, process.n_max + 1, process.modes, (0,))
        self.mean_input = self.inputs @ self.inputs.conj().T / self.size  # P / d
        self.projector = self.outputs @ self.outputs.conj().T

    def fidelity(self, gate: Any) -> Observable:
        """The mean of ⟨Uψ|𝓔(ψ)|Uψ⟩ is (Σ |Tr[U†V†KV]|² + Tr[P 𝓔(P)]) / (d (d + 1)), over the Kraus operators K."""
        embedded = self.outputs @ read_gate(gate, self.size) @ self.inputs.conj().T
        coherent = choi_of_kraus(embedded[None]) / self.size
        return Observable((coherent + np.kron(self.mean_input.T, self.projector)) / (self.size + 1))

    def leakage(self) -> Observable:
        """Tr[(I − P) 𝓔(P)] / d."""
        return Observable(np.kron(self.mean_input.T, np.eye(len(self.projector)) - self.projector))

    def success(self, means: Means) -> Success:
        """Tr 𝓔(P) / d."""
        return means.success(self.mean_input)


def gate_figures(means: Means, code_words: Any, gate: Any, *, heralded: bool) -> GateFigures:
    """Of the process that `means` describes."""
    code = Code(code_words, means.process)
    given = code.success(means) if heralded else None
    (fidelity,) = means.of([code.fidelity(gate)], given)  # on its own, in case the work reaches no further
    (leakage,) = means.of([code.leakage()], given)
    return GateFigures(fidelity, leakage, given and given.interval)
