"""The named processes. Each is declared here once, with its parameters, its Kraus operators and its action.

The Kraus operators are NumPy's, and serve to simulate and to compare. The action is torch's, so that a model can be
fitted by its gradient: see `actions`. The two are written independently, and the tests hold them against each other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.nn.functional import pad

from csqpt_torch._physics.actions import (
    along_diagonals,
    as_matrices,
    by_modes,
    eigensystem,
    exponential,
    generator_levels,
    level_numbers,
    loss_factors,
    outer,
    phase_factors,
    resized,
    sandwich,
)
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.fock import displacement_matrix, loss_kraus, lowering, photon_numbers
from csqpt_torch._physics.parameter import Parameter, either_way
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array, real_number

_LARGEST_DISPLACEMENT = 10  # in photon units
_LARGEST_SQUEEZING = 3  # r, of either sign
_TAIL = 30.0  # nats: a tail is followed until it has fallen to e⁻³⁰
_FRINGE = 2  # in amplitude: how far a displaced state is followed beyond √levels + |β|
_LEAST_RATIO, _LEAST_SQUEEZING = 1e-4, 1e-3  # in the length of a tail, so that its logarithm is finite
_SPARE_LEVELS = 20  # beyond twice those that are kept, for an exponential that is cropped
_Builder = TypeVar("_Builder", bound=Callable[..., Channel])


@dataclass(frozen=True)
class NamedProcess:
    """One entry of `NAMED`.

    Attributes:
        build: The public function. Its arguments, with their defaults, are the numbers that follow the name.
        act: From states, the most levels that are wanted, and the parameters' coordinates, to the outputs.
        parameters: One for each argument, or if that `is_complex`, one for each of its parts.
        idle: Coordinates of the first so many at which it does nothing, or nearly so where its gradient vanishes there.
            With those free, it is tried as a further stage of a model that does not fit.
        modes: How many it takes at once. One of one mode acts on each.
        diagonal: Whether it keeps every photon number.
    """

    build: Callable[..., Channel]
    act: Callable[..., Tensor]
    parameters: tuple[Parameter, ...]
    idle: tuple[float, ...] = ()
    modes: int = 1
    diagonal: bool = False
    may_fail: bool = False
    is_complex: bool = False


NAMED: dict[str, NamedProcess] = {}


def _named(act: Callable[..., Tensor], *parameters: Parameter, **properties: Any) -> Callable[[_Builder], _Builder]:
    """Enter a function in `NAMED`, under its own name with hyphens."""

    def enter(build: _Builder) -> _Builder:
        NAMED[build.__name__.replace("_", "-")] = NamedProcess(build, act, parameters, **properties)
        return build

    return enter


def alone(operator: Callable[[int], np.ndarray], levels: int) -> np.ndarray:
    """A Kraus set of one operator."""
    return operator(levels)[None]


def _single(name: str, operator: Callable[[int], np.ndarray], modes: int = 1) -> Channel:
    return Channel(name, (Stage(partial(alone, operator), modes),))


def _angle(name: str) -> Parameter:
    return Parameter(name, either_way(math.pi), either_way(math.pi), periodic=True)


@_named(lambda states, most: states, diagonal=True)
def identity() -> Channel:
    """Leave the light as it is."""
    return _single("identity", np.eye)


# Loss. The coordinate is the amplitude t = √transmission.
_TRANSMISSION = Parameter("transmission", (0, 1), (0.1, 1), shown=lambda t: t**2, coordinate=math.sqrt)


def attenuate(states: Tensor, most: int, amplitude: Tensor) -> Tensor:
    """Loss with transmission t²: σⱼₖ = tʲ⁺ᵏ Σₗ (1 − t²)ˡ/l! √((j + l)! (k + l)! / j! k!) ρⱼ₊ₗ,ₖ₊ₗ."""
    roots, powers, shifts = loss_factors(amplitude, states.shape[-1])
    return along_diagonals(shifts, states * outer(roots)) * outer(powers / roots)


@_named(attenuate, _TRANSMISSION, idle=(1.0,))
def attenuation(transmission: float = 0.9) -> Channel:
    """Pure loss with this intensity transmission."""
    transmission = real_number(transmission, "transmission", 0, 1)
    return Channel(f"attenuation:{transmission:g}", (Stage(partial(loss_kraus, transmission)),))


# Photon addition and subtraction. The coordinate is ln g².
_GAIN = Parameter("g²", (math.log(1e-15), 0), (-8, -1), arbitrary=(False, True), shown=math.exp, coordinate=math.log)


def raising(gain: float, levels: int) -> np.ndarray:
    """g a†."""
    return lowering(gain, levels).T


def add_photon(states: Tensor, most: int, log_g_squared: Tensor) -> Tensor:
    """g a†."""
    elements = level_numbers(states, 1).sqrt() * (log_g_squared / 2).exp()  # ⟨n|g a†|n − 1⟩ = g √n
    return pad(states, (1, 0, 1, 0)) * outer(elements)


@_named(add_photon, _GAIN, may_fail=True)
def photon_addition(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a†. It is physical only for inputs with g²(n + 1) ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-addition:{g_squared:g}", partial(raising, gain))


def subtract_photon(states: Tensor, most: int, log_g_squared: Tensor) -> Tensor:
    """g a."""
    elements = (level_numbers(states) + 1).sqrt() * (log_g_squared / 2).exp()  # ⟨n|g a|n + 1⟩ = g √(n + 1)
    return pad(states[..., 1:, 1:], (0, 1, 0, 1)) * outer(elements)


@_named(subtract_photon, _GAIN, may_fail=True)
def photon_subtraction(g_squared: float = 0.1) -> Channel:
    """The heralded operator g a. It is physical only for inputs with g²n ≤ 1."""
    gain = math.sqrt(real_number(g_squared, "g_squared", 0, 1, above=True))
    return _single(f"photon-subtraction:{g_squared:g}", partial(lowering, gain))


def phase_shift_operator(angle: float, levels: int) -> np.ndarray:
    """exp(i angle n)."""
    return np.diag(np.exp(1j * angle * np.arange(levels)))


def shift_phase(states: Tensor, most: int, angle: Tensor) -> Tensor:
    """exp(iφn)."""
    return states * outer(phase_factors(angle * level_numbers(states)))


@_named(shift_phase, _angle("phase shift"), idle=(0.0,), diagonal=True)
def phase_shift(angle: float = 0.5) -> Channel:
    """exp(i angle n), which takes |α⟩ to |α e^{i angle}⟩."""
    angle = real_number(angle, "angle")
    return _single(f"phase-shift:{angle:g}", partial(phase_shift_operator, angle))


# Displacement.
_SHIFTS = [
    Parameter(f"displacement ({part})", either_way(_LARGEST_DISPLACEMENT), either_way(2.5), arbitrary=(True, True))
    for part in ("real", "imaginary")
]


def displacement_operator(beta: complex, levels: int) -> np.ndarray:
    """exp(β a† − β* a)."""
    return displacement_matrix(beta, levels, levels)


def displace(states: Tensor, most: int, re: Tensor, im: Tensor) -> Tensor:
    """D(re) D(i im), which is D(β) but for a phase. Unlike |β| and arg β, the two parts are smooth at 0."""
    levels = states.shape[-1]
    distance = math.hypot(float(re.detach()), float(im.detach()))
    reach = math.ceil((math.sqrt(levels) + distance + _FRINGE) ** 2)
    space = generator_levels(reach, most, levels)
    values, vectors = eigensystem(np.transpose, space, states.device)
    # D(i y) = R(π/2) D(y) R(−π/2), with R the phase shift.
    quarter = phase_factors(math.pi / 2 * torch.arange(space, dtype=torch.float64, device=states.device))[:, None]
    along_im = quarter * exponential(im, values, vectors, space, levels) * quarter[:levels].mH
    along_re = exponential(re, values, vectors, min(reach, most), space)
    return sandwich(along_re @ along_im, states)


@_named(displace, *_SHIFTS, idle=(0.0, 0.0), is_complex=True)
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
    return _single(name, partial(displacement_operator, amplitude))


# Squeezing.
_SQUEEZING = Parameter("squeezing", either_way(_LARGEST_SQUEEZING), either_way(0.8), arbitrary=(True, True))


def squeezing_operator(z: complex, levels: int) -> np.ndarray:
    """exp((z* a² − z a†²)/2), taken on a larger space and cropped."""
    pair = np.linalg.matrix_power(lowering(1.0, 2 * levels + _SPARE_LEVELS), 2)
    return linalg.expm((z.conjugate() * pair - z * pair.T) / 2)[:levels, :levels]


def _half_squeezer(a: np.ndarray) -> np.ndarray:
    return a @ a / 2  # G = (a² − a†²) / 2


def squeeze(states: Tensor, most: int, r: Tensor, angle: Tensor) -> Tensor:
    """S(r e^{iφ}) = R(φ/2) S(r) R(−φ/2), with R the phase shift."""
    levels = states.shape[-1]
    strength = max(abs(float(r.detach())), _LEAST_SQUEEZING)
    tail = _TAIL / -math.log(math.tanh(strength))  # a squeezed tail falls by tanh r a level
    reach = math.ceil(levels * math.exp(2 * strength) + tail)
    values, vectors = eigensystem(_half_squeezer, generator_levels(reach, most, levels), states.device)
    squeezer = exponential(r, values, vectors, min(reach, most), levels)
    turned = shift_phase(states, most, -angle / 2)
    return shift_phase(sandwich(squeezer, turned), most, angle / 2)


@_named(squeeze, _SQUEEZING, _angle("squeezing angle"), idle=(0.01, 1.0))
def squeezing(r: float = 0.2, angle: float = 0.0) -> Channel:
    """S(z) = exp((z* a² − z a†²)/2) with z = r e^{i angle}. At angle 0 it squeezes x."""
    r = real_number(r, "r", -_LARGEST_SQUEEZING, _LARGEST_SQUEEZING)
    angle = real_number(angle, "angle")
    return _single(f"squeezing:{r:g}:{angle:g}", partial(squeezing_operator, r * np.exp(1j * angle)))


# The Kerr effect. n(n − 1) is even, so the period is π.
_KERR = Parameter("Kerr strength", either_way(math.pi / 2), either_way(math.pi / 2), periodic=True, ripples=1)


def kerr_operator(strength: float, levels: int) -> np.ndarray:
    """exp(i strength n(n − 1))."""
    n = np.arange(levels)
    return np.diag(np.exp(1j * strength * n * (n - 1)))


def apply_kerr(states: Tensor, most: int, strength: Tensor) -> Tensor:
    """exp(iχ n(n − 1))."""
    n = level_numbers(states)
    return states * outer(phase_factors(strength * n * (n - 1)))


@_named(apply_kerr, _KERR, idle=(0.0,), diagonal=True)
def kerr(strength: float = 0.2) -> Channel:
    """exp(i strength n(n − 1))."""
    strength = real_number(strength, "strength")
    return _single(f"kerr:{strength:g}", partial(kerr_operator, strength))


# Thermal noise. The coordinate is ln G, for the gain G = 1 + added photons.
_NOISE = Parameter(
    "added photons", (0, math.log1p(100)), (0, 0.7), arbitrary=(False, True), shown=math.expm1, coordinate=math.log1p
)


def amplifier_kraus(gain: float, levels: int) -> np.ndarray:
    """The Kraus operators of a quantum-limited amplifier: the adjoint of loss 1/gain, divided by the gain."""
    return loss_kraus(1 / gain, levels).transpose(0, 2, 1) / math.sqrt(gain)


def add_noise(states: Tensor, most: int, log_gain: Tensor, amplitude: Tensor) -> Tensor:
    """Loss with transmission t²/G, then an amplifier of gain G, which is the adjoint of the loss 1/G, over G."""
    inverse_root = (-log_gain / 2).exp()
    lossy = attenuate(states, most, amplitude * inverse_root)
    gain = math.exp(float(log_gain.detach()))
    tail = _TAIL / -math.log(max(1 - 1 / gain, _LEAST_RATIO))  # a thermal tail falls by 1 − 1/G a level
    levels = min(math.ceil(gain * states.shape[-1] + tail), most)
    roots, powers, shifts = loss_factors(inverse_root, levels)
    spread = along_diagonals(shifts.T, resized(lossy, levels) * outer(powers / roots))
    return spread * outer(roots * inverse_root)


@_named(add_noise, _NOISE, _TRANSMISSION, idle=(0.0,))
def thermal_noise(photons: float = 0.1, transmission: float = 1.0) -> Channel:
    """Loss with this transmission, then Gaussian noise that adds `photons` on average."""
    gain = 1 + real_number(photons, "photons", 0)
    kept = real_number(transmission, "transmission", 0, 1) / gain
    stages = (Stage(partial(loss_kraus, kept)), Stage(partial(amplifier_kraus, gain)))
    return Channel(f"thermal-noise:{photons:g}:{transmission:g}", stages)


# The beam splitter. The coordinate is the mixing angle, whose sine squared is the transmission.
_SPLITTING = Parameter(
    "splitter transmission",
    (0, math.pi / 2),
    (0, math.pi / 2),
    shown=lambda mixing: math.sin(mixing) ** 2,
    coordinate=lambda transmission: math.asin(math.sqrt(transmission)),
)


def beam_splitter_operator(coupling: complex, levels: int) -> np.ndarray:
    """exp(c a₁ a₂† − c* a₁† a₂), on two modes."""
    first, second = photon_numbers(levels, 2)
    unitary = np.zeros((levels**2, levels**2), dtype=complex)
    for total in range(2 * levels - 1):  # photon number is conserved, so each block is exact
        n = np.arange(total)
        hop = coupling * np.diag(np.sqrt((n + 1.0) * (total - n)), 1)
        states = np.flatnonzero(first + second == total)
        unitary[np.ix_(states, states)] = linalg.expm(hop - hop.conj().T)[np.ix_(first[states], first[states])]
    return unitary


def _half_splitter(a: np.ndarray) -> np.ndarray:
    return np.kron(a, a.T)  # G = a₁a₂† − a₁†a₂


def split_beams(states: Tensor, most: int, mixing: Tensor, angle: Tensor) -> Tensor:
    """exp(c a₁a₂† − c* a₁†a₂), with the transmission sin²(mixing) and arg c = angle. It takes both modes."""
    levels = states.shape[-1]
    space = 2 * levels - 1  # photons are conserved, so this holds every output exactly
    values, vectors = eigensystem(_half_splitter, space, states.device)
    kept = min(space, most)
    by_mode = vectors.view(space, space, -1)
    rows = by_mode[:kept, :kept].flatten(0, 1)
    columns = by_mode[:levels, :levels].flatten(0, 1)
    unitary = (rows * phase_factors((math.pi / 2 - mixing) * values)) @ columns.mH
    mixed = sandwich(unitary, as_matrices(shift_phase(states, most, -angle)))
    return shift_phase(by_modes(mixed, 2), most, angle)


@_named(split_beams, _SPLITTING, _angle("splitter phase"), idle=(math.pi / 2 - 0.01, 1.0), modes=2)
def beam_splitter(transmission: float = 0.5, angle: float = 0.0) -> Channel:
    """Two modes: |α₁, α₂⟩ to |tα₁ − r e^{−i angle} α₂, r e^{i angle} α₁ + tα₂⟩, with t² = transmission."""
    mixing = math.acos(math.sqrt(real_number(transmission, "transmission", 0, 1)))
    coupling = mixing * np.exp(1j * real_number(angle, "angle"))
    return _single(f"beam-splitter:{transmission:g}:{angle:g}", partial(beam_splitter_operator, coupling), modes=2)
