"""Models of processes, to simulate or to compare with.

>>> lossy_kerr = attenuation(0.8).then(kerr(0.1))
>>> round(float(lossy_kerr.process(3).transition_table()[1, 1]), 12)
0.8

Wherever a channel is accepted, so is its name: "attenuation:0.8,kerr:0.1".
"""

from csqpt_torch._physics.catalog import kraus
from csqpt_torch._physics.channel import Channel
from csqpt_torch._physics.processes import (
    attenuation,
    beam_splitter,
    displacement,
    identity,
    kerr,
    phase_shift,
    photon_addition,
    photon_subtraction,
    squeezing,
    thermal_noise,
)

__all__ = [
    "Channel",
    "attenuation",
    "beam_splitter",
    "displacement",
    "identity",
    "kerr",
    "kraus",
    "phase_shift",
    "photon_addition",
    "photon_subtraction",
    "squeezing",
    "thermal_noise",
]
