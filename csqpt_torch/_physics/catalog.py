"""The named processes, and the short text that stands for them on the command line."""

import inspect
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from csqpt_torch._errors import InputError
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.fock import displacement_matrix, loss_kraus, photon_numbers, resize
from csqpt_torch._physics.process import Process, load_process
from csqpt_torch._storage import PathLike
from csqpt_torch._validate import finite_array, one_of, real_number

ProcessLike = Channel | Process | PathLike


def _lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def _single(name: str, operator: Callable[[int], np.ndarray], modes: int = 1) -> Channel:
    return Channel(name, (Stage(lambda levels: operator(levels)[None], modes),))


def identity() -> Channel:
    """Leave the light as it is."""
    return _single("identity", np.eye)


def attenuation(transmission: float = 0.9) -> Channel:
    """Pure loss with this intensity transmission."""
    transmission = real_number(transmission, "transmission", 0, 1)
    return Channel(f"attenuation:{transmission:g}", (Stage(lambda levels: loss_kraus(transmission, levels)),))


def photon_addition(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a†. It is physical only for inputs with g²(n + 1) ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-addition:{g_squared:g}", lambda levels: gain * _lowering(levels).T)


def photon_subtraction(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a. It is physical only for inputs with g²n ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-subtraction:{g_squared:g}", lambda levels: gain * _lowering(levels))


def phase_shift(angle: float = 0.5) -> Channel:
    """exp(i angle n), which takes |α⟩ to |α e^{i angle}⟩."""
    angle = real_number(angle, "angle")
    return _single(f"phase-shift:{angle:g}", lambda levels: np.diag(np.exp(1j * angle * np.arange(levels))))


def displacement(beta: complex = 0.3) -> Channel:
    """D(β) = exp(β a† − β* a)."""
    values = finite_array(beta, "beta", complex)
    if values.ndim or abs(values) > 10:
        raise InputError(f"beta must be one complex amplitude in photon units, of size 10 at most; got {beta!r}.")
    amplitude = complex(values)
    name = f"displacement:{amplitude if amplitude.imag else amplitude.real:g}"
    return _single(name, lambda levels: displacement_matrix(amplitude, levels, levels))


def squeezing(r: float = 0.2, angle: float = 0.0) -> Channel:
    """S(z) = exp((z* a² − z a†²)/2) with z = r e^{i angle}. At angle 0 it squeezes x."""
    r, angle = real_number(r, "r", -3, 3), real_number(angle, "angle")
    z = r * np.exp(1j * angle)

    def operator(levels: int) -> np.ndarray:
        pair = np.linalg.matrix_power(_lowering(2 * levels + 20), 2)
        return linalg.expm((z.conjugate() * pair - z * pair.T) / 2)[:levels, :levels]

    return _single(f"squeezing:{r:g}:{angle:g}", operator)


def kerr(strength: float = 0.2) -> Channel:
    """exp(i strength n(n − 1))."""
    strength = real_number(strength, "strength")

    def operator(levels: int) -> np.ndarray:
        n = np.arange(levels)
        return np.diag(np.exp(1j * strength * n * (n - 1)))

    return _single(f"kerr:{strength:g}", operator)


def thermal_noise(photons: float = 0.1, transmission: float = 1.0) -> Channel:
    """Loss with this transmission, then Gaussian noise that adds `photons` on average."""
    gain = 1 + real_number(photons, "photons", 0)
    kept = real_number(transmission, "transmission", 0, 1) / gain
    # Loss, then a quantum-limited amplifier: the adjoint of loss 1/gain, divided by the gain.
    stages = (
        Stage(lambda levels: loss_kraus(kept, levels)),
        Stage(lambda levels: loss_kraus(1 / gain, levels).transpose(0, 2, 1) / math.sqrt(gain)),
    )
    return Channel(f"thermal-noise:{photons:g}:{transmission:g}", stages)


def beam_splitter(transmission: float = 0.5, angle: float = 0.0) -> Channel:
    """Two modes: |α₁, α₂⟩ to |tα₁ − r e^{−i angle} α₂, r e^{i angle} α₁ + tα₂⟩, with t² = transmission."""
    mixing = math.acos(math.sqrt(real_number(transmission, "transmission", 0, 1)))
    coupling = mixing * np.exp(1j * real_number(angle, "angle"))

    def operator(levels: int) -> np.ndarray:
        first, second = photon_numbers(levels, 2)
        unitary = np.zeros((levels**2, levels**2), dtype=complex)
        for total in range(2 * levels - 1):  # photon number is conserved, so each block is exact
            n = np.arange(total)
            hop = coupling * np.diag(np.sqrt((n + 1.0) * (total - n)), 1)
            states = np.flatnonzero(first + second == total)
            unitary[np.ix_(states, states)] = linalg.expm(hop - hop.conj().T)[np.ix_(first[states], first[states])]
        return unitary

    return _single(f"beam-splitter:{transmission:g}:{angle:g}", operator, modes=2)


def kraus(operators: Any, *, modes: int = 1) -> Channel:
    """Your own Kraus operators, each dim_out × dim_in. They must cover every input that they meet."""
    return _from_process(Process.from_kraus(operators, modes=modes), "kraus")


def _from_process(process: Process, name: str) -> Channel:
    operators, modes = process.kraus().numpy(), process.modes
    if not len(operators):
        raise InputError("The process is zero: it never succeeds. Check its operators.")
    stage = Stage(
        lambda levels: resize(operators, levels, modes, (1, 2)), modes, process.n_max_in + 1, process.n_max + 1
    )
    return Channel(name, (stage,))


_BUILDERS: tuple[Callable[..., Channel], ...] = (
    identity, attenuation, photon_addition, photon_subtraction, phase_shift,
    displacement, squeezing, kerr, thermal_noise, beam_splitter,
)  # fmt: skip
NAMED = {builder.__name__.replace("_", "-"): builder for builder in _BUILDERS}


def as_channel(process: ProcessLike) -> Channel:
    """A channel from itself, a process, a saved process, or text such as "attenuation:0.8,kerr:0.1"."""
    if isinstance(process, Channel):
        return process
    if isinstance(process, Process):
        return _from_process(process, "process")
    try:
        path = Path(process)
    except TypeError:
        raise InputError(
            f"Expected a process's name, a channel or a Process, got {type(process).__name__}. "
            "Wrap Kraus operators in channels.kraus."
        ) from None
    # A name wins over a folder that happens to share it; "./identity" means the folder.
    named = isinstance(process, str) and process.replace("_", "-") in NAMED
    if not named and (path.suffix == ".npz" or (process and os.path.isdir(path))):
        return _from_process(load_process(path), str(process))
    channel, *rest = (_parse_stage(text.strip()) for text in str(process).split(","))
    for stage in rest:
        channel = channel.then(stage)
    return Channel(str(process), channel._stages)


def _parse_stage(text: str) -> Channel:
    name, *words = text.split(":")
    builder = NAMED[one_of(name.replace("_", "-"), "process", NAMED)]
    parameters = list(inspect.signature(builder).parameters)
    try:
        values = [complex(word) if "j" in word else float(word) for word in words]
    except ValueError:
        values = None
    if values is None or len(values) > len(parameters):
        raise InputError(f"Cannot read the process {text!r}. Write {':'.join([name, *parameters])}, with numbers.")
    return builder(*values)
