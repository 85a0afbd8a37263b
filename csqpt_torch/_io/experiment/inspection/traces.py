"""A temporal mode in words."""

import numpy as np

from csqpt_torch._data.traces.mode import TemporalMode

_CENTRAL_99_PERCENT = (0.005, 0.995)  # of the sum of the squared weights, which is 1


def mode_lines(mode: TemporalMode | None) -> list[str]:
    """Where the mode lies in the trace, and how well it is known."""
    if mode is None:
        return []
    weights = mode.weights
    first, last = 1 + np.searchsorted((weights**2).cumsum(), _CENTRAL_99_PERCENT)
    lines = [
        f"Temporal mode, {'as given' if mode.mismatch is None else 'found from the traces'}:",
        f"  {len(weights):,} weights, largest at point {np.abs(weights).argmax() + 1}, "
        f"with 99% of their squares in points {first} to {last}",
    ]
    if mode.pulse is not None:
        lines.append(f"  overlap {mode.pulse @ weights:.3f} with the pulse as it appears in the traces")
    if mode.mismatch is not None:
        lines.append(f"  its noise costs about {mode.mismatch:.2%} of the efficiency, which is not corrected")
        lines.append("  its sign makes the pulse point upwards; the other would turn every phase by 180°")
    return lines
