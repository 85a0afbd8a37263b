"""What sweeps with no recorded phase mean for an experiment: where the phase's zero is, and what stays unknown."""

import cmath
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csqpt_torch._detectors.checks import listed
from csqpt_torch._detectors.record import Record
from csqpt_torch._preprocess.sweeps.record import OWN_MEAN, REFERENCE, HomodyneSweep, with_origin
from csqpt_torch._preprocess.sweeps.recovery import STRONGER
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded

_NO_COHERENCE = 1e-9  # a state with no larger coherence has no phase
_NOTABLE_ERROR = 0.09  # rad rms. It shrinks ⟨0|ρ|1⟩ by 0.4%, and ⟨0|ρ|2⟩ by 1.6%.
_NOTABLE_DISTORTION = 0.03  # of the amplitude
_MANY_LEFT_OUT = 0.2  # of the samples


class SweepSummary(NamedTuple):
    """How the phase of one probe was recovered.

    Attributes:
        probe: Its index.
        source: "reference", "own mean", or None where there was no fringe and the phase cannot matter.
        error: The phase's estimated rms error, in radians.
        left_out: The samples whose phase is unknown, as in a flyback.
    """

    probe: int
    source: str | None
    error: float
    fringes: float
    flybacks: int
    turns: int
    left_out: int


def summary(probe: int, sweep: HomodyneSweep) -> SweepSummary:
    """How the sweep's phase was recovered, in plain values."""
    if (found := sweep.recovery) is None:
        return SweepSummary(probe, None, 0.0, 0.0, 0, 0, 0)
    left_out = int((~found.kept).sum())
    return SweepSummary(probe, sweep.source, found.error, found.fringes, found.flybacks, found.turns, left_out)


def aligned(sweep: HomodyneSweep, state: np.ndarray, bypassed: Record | None) -> HomodyneSweep:
    """The sweep in the frame of its probe's `state`, whose own fringe has a crest at θ = arg⟨a⟩.

    A reference beam is that fringe. With none, the output's fringe is put there, which is a convention.
    `bypassed` is the record that the state was measured from, if it was.
    """
    if sweep.source is None:
        if np.abs(np.triu(state, 1)).max() > _NO_COHERENCE:
            raise _no_fringe(sweep)
        return with_origin(sweep, 0.0)
    if isinstance(bypassed, HomodyneSweep) and bypassed.source == sweep.source == REFERENCE:
        return with_origin(sweep, bypassed.origin or 0.0)  # the state was measured against the same beam
    field = complex(np.sqrt(np.arange(1, len(state))) @ state.diagonal(-1))  # ⟨a⟩ = Σ √n ⟨n|ρ|n − 1⟩
    return with_origin(sweep, cmath.phase(field) if abs(field) > _NO_COHERENCE else 0.0)


def _no_fringe(sweep: HomodyneSweep) -> InputError:
    """For a probe that has a phase, and a sweep that shows none."""
    signal = "quadrature" if sweep.reference is None else "reference"
    return InputError(
        f"The {signal} is too weak to carry its phase: its mean shows no fringe. That would not matter for the vacuum, "
        f"but this probe has a phase. Check that the samples are in time order, and that the phase moves. {STRONGER}"
    )


@coded("sweep")
def sweep_warnings(sweeps: Sequence[tuple[str, HomodyneSweep]]) -> list[str]:
    """For the sweeps of one experiment, each with its probe's name."""
    warnings = []
    unreferenced = [name for name, sweep in sweeps if sweep.source == OWN_MEAN]
    if unreferenced:
        warnings.append(
            f"The phase of {listed(unreferenced)} was recovered with no reference beam, so the box's own phase shift "
            "and the sign of the phase cannot be known. Each output was turned so that its mean field is in phase with "
            "its probe. The phases of the coherences are therefore a convention, and are not measured. Their sizes "
            "hold if the box shifts all probes alike, which a Kerr medium does not. To measure the phases, record a "
            "reference beam, and name it in `columns` as `reference`."
        )
    for name, sweep in sweeps:
        if (found := sweep.recovery) is None:
            continue
        if found.error > _NOTABLE_ERROR:
            warnings.append(
                f"The recovered phase of {name} is uncertain by {found.error:.2f} rad rms, which shrinks its coherences"
                f" by {1 - np.exp(-(found.error**2) / 2):.1%} and more. The intervals do not include that. {STRONGER}"
            )
        if found.distortion > _NOTABLE_DISTORTION:
            warnings.append(
                f"The fringe of {name} departs from a cosine of steady height by {found.distortion:.0%}, so its "
                "phase or its amplitude may be wrong. Look at its plot, and check for a drift of the power or of the "
                "offset, and for clipping."
            )
        share = 1 - found.kept.mean()
        if share > _MANY_LEFT_OUT:
            warnings.append(
                f"The phase of {name} was lost for {share:.0%} of its samples, which were left out. Unless its "
                "flybacks take that long, look at its plot, and check that the sweep is smooth."
            )
    return warnings
