"""The named processes, and the short text that stands for them on the command line."""

import inspect
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._physics import operators
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.encoding.text import read_parameters
from csqpt_torch._physics.fock import loss_kraus, resize
from csqpt_torch._physics.foreign import is_qiskit
from csqpt_torch._physics.process import Process, load_process
from csqpt_torch._storage import PathLike, user_path
from csqpt_torch._validate import finite_array, is_qobj, one_of, real_number

ProcessLike = Channel | Process | PathLike
_LARGEST_DISPLACEMENT = 10  # in photon units
_LARGEST_SQUEEZING = 3  # r, of either sign


def _single(name: str, operator: Callable[[int], np.ndarray], modes: int = 1) -> Channel:
    return Channel(name, (Stage(partial(operators.alone, operator), modes),))


def identity() -> Channel:
    """Leave the light as it is."""
    return _single("identity", np.eye)


def attenuation(transmission: float = 0.9) -> Channel:
    """Pure loss with this intensity transmission."""
    transmission = real_number(transmission, "transmission", 0, 1)
    return Channel(f"attenuation:{transmission:g}", (Stage(partial(loss_kraus, transmission)),))


def photon_addition(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a†. It is physical only for inputs with g²(n + 1) ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-addition:{g_squared:g}", partial(operators.raising, gain))


def photon_subtraction(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a. It is physical only for inputs with g²n ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-subtraction:{g_squared:g}", partial(operators.lowering, gain))


def phase_shift(angle: float = 0.5) -> Channel:
    """exp(i angle n), which takes |α⟩ to |α e^{i angle}⟩."""
    angle = real_number(angle, "angle")
    return _single(f"phase-shift:{angle:g}", partial(operators.phase_shift, angle))


def displacement(beta: complex = 0.3) -> Channel:
    """D(β) = exp(β a† − β* a)."""
    values = finite_array(beta, "beta", complex)
    if values.ndim or abs(values) > _LARGEST_DISPLACEMENT:
        raise InputError(
            f"beta must be one complex amplitude in photon units, of size {_LARGEST_DISPLACEMENT} at most; "
            f"got {beta!r}."
        )
    amplitude = complex(values)
    name = f"displacement:{amplitude if amplitude.imag else amplitude.real:g}"
    return _single(name, partial(operators.displacement, amplitude))


def squeezing(r: float = 0.2, angle: float = 0.0) -> Channel:
    """S(z) = exp((z* a² − z a†²)/2) with z = r e^{i angle}. At angle 0 it squeezes x."""
    r = real_number(r, "r", -_LARGEST_SQUEEZING, _LARGEST_SQUEEZING)
    angle = real_number(angle, "angle")
    return _single(f"squeezing:{r:g}:{angle:g}", partial(operators.squeezing, r * np.exp(1j * angle)))


def kerr(strength: float = 0.2) -> Channel:
    """exp(i strength n(n − 1))."""
    strength = real_number(strength, "strength")
    return _single(f"kerr:{strength:g}", partial(operators.kerr, strength))


def thermal_noise(photons: float = 0.1, transmission: float = 1.0) -> Channel:
    """Loss with this transmission, then Gaussian noise that adds `photons` on average."""
    gain = 1 + real_number(photons, "photons", 0)
    kept = real_number(transmission, "transmission", 0, 1) / gain
    stages = (Stage(partial(loss_kraus, kept)), Stage(partial(operators.amplifier_kraus, gain)))
    return Channel(f"thermal-noise:{photons:g}:{transmission:g}", stages)


def beam_splitter(transmission: float = 0.5, angle: float = 0.0) -> Channel:
    """Two modes: |α₁, α₂⟩ to |tα₁ − r e^{−i angle} α₂, r e^{i angle} α₁ + tα₂⟩, with t² = transmission."""
    mixing = math.acos(math.sqrt(real_number(transmission, "transmission", 0, 1)))
    coupling = mixing * np.exp(1j * real_number(angle, "angle"))
    return _single(f"beam-splitter:{transmission:g}:{angle:g}", partial(operators.beam_splitter, coupling), modes=2)


def kraus(operators: Any, *, modes: int | None = None) -> Channel:
    """Your own Kraus operators, each dim_out × dim_in. They must cover every input that they meet.

    `modes` defaults to what their dims say, if they are objects of QuTiP or Qiskit, or else to 1.
    """
    return _from_process(Process.from_kraus(operators, modes=modes), "kraus")


def _from_process(process: Process, name: str) -> Channel:
    known = process.kraus().numpy()
    modes = process.modes
    if not len(known):
        raise InputError("The process is zero: it never succeeds. Check its operators.")
    padded = partial(resize, known, modes=modes, axes=(1, 2))
    return Channel(name, (Stage(padded, modes, levels_in=process.n_max_in + 1, levels_out=process.n_max + 1),))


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
    if not isinstance(process, str | os.PathLike):
        foreign = is_qobj(process) or is_qiskit(process)
        remedy = "Convert it with from_qutip or from_qiskit." if foreign else "Wrap Kraus operators in channels.kraus."
        raise InputError(f"Expected a process's name, a channel or a Process, got {type(process).__name__}. {remedy}")
    channel, *rest = (_parse_stage(text) for text in stage_texts(process))
    for stage in rest:
        channel = channel.then(stage)
    return Channel(str(process), channel.action.stages)


def stage_texts(process: PathLike) -> list[str]:
    """The stages between the commas. The path of a saved process may have commas of its own."""
    whole = str(process)
    if not isinstance(process, str) and os.path.exists(user_path(process)) and not is_saved(whole):
        return [os.path.join(os.curdir, whole)]
    parts = [text.strip() for text in whole.split(",")]
    return [whole] if is_saved(whole) and os.path.exists(user_path(whole)) else parts


def is_saved(text: str) -> bool:
    """Whether it is the path of a process. A name wins over a folder that shares it; "./identity" means the folder."""
    path = user_path(text)
    is_named = text.split(":", maxsplit=1)[0].replace("_", "-") in NAMED
    return path.suffix in (".npz", ".mat") or (text != "" and not is_named and os.path.exists(path))


def _parse_stage(text: str) -> Channel:
    if is_saved(text):
        return _from_process(load_process(text), text)
    name, *words = text.split(":")
    builder = NAMED[one_of(name.replace("_", "-"), "process", NAMED)]
    parameters = list(inspect.signature(builder).parameters)
    try:
        values = read_parameters(words)
    except ValueError:
        values = None
    if values is None or len(values) > len(parameters):
        raise InputError(f"Cannot read the process {text!r}. Write {':'.join([name, *parameters])}, with numbers.")
    return builder(*values)
