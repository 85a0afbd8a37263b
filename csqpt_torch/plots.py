"""Matplotlib pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axes."""

from csqpt_torch._report.fit_plots import convergence, histograms, residuals
from csqpt_torch._report.process_plots import (
    choi_matrix,
    pauli_transfer_matrix,
    transition_bars,
    transition_table,
    wigner,
)
from csqpt_torch._report.state_plots import state

__all__ = [
    "choi_matrix",
    "convergence",
    "histograms",
    "pauli_transfer_matrix",
    "residuals",
    "state",
    "transition_bars",
    "transition_table",
    "wigner",
]
