"""Matplotlib pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axes."""

from csqpt_torch._report.fit_plots import convergence, histograms, residuals
from csqpt_torch._report.grid_plots import grids
from csqpt_torch._report.model_plots import departures
from csqpt_torch._report.process_plots import (
    choi_matrix,
    pauli_transfer_matrix,
    transition_bars,
    transition_table,
    wigner,
)
from csqpt_torch._report.record_plots import fringe, recovered_phase, temporal_mode
from csqpt_torch._report.state_plots import state

__all__ = [
    "choi_matrix",
    "convergence",
    "departures",
    "fringe",
    "grids",
    "histograms",
    "pauli_transfer_matrix",
    "recovered_phase",
    "residuals",
    "state",
    "temporal_mode",
    "transition_bars",
    "transition_table",
    "wigner",
]
