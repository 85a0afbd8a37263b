"""What the named processes do to states, differentiably in their parameters.

Matrices have the shape (count, m, n) for one mode, and (count, m₁, n₁, m₂, n₂) for two. A one-mode action works on
the last two axes. It is told the `most` levels that are wanted, and returns as many as the output can fill.
"""

import functools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from csqpt_torch._physics.operators import lowering

_TAIL = 30.0  # nats: a tail is followed until it has fallen to e⁻³⁰
_SPARE_LEVELS = 30  # a truncated generator is wrong near its top, so it is given this many more levels
_SIZE_STEP = 16  # generators are diagonalised at multiples of this size, so that few are needed
_FURTHEST = 4  # times the levels that are given or wanted: a generator's space follows the output no further
_FRINGE = 2  # in amplitude: how far a displaced state is followed beyond √levels + |β|
_LEAST_RATIO, _LEAST_SQUEEZING = 1e-4, 1e-3  # in the length of a tail, so that its logarithm is finite


def attenuate(states: Tensor, most: int, amplitude: Tensor) -> Tensor:
    """Loss with transmission t²: σⱼₖ = tʲ⁺ᵏ Σₗ (1 − t²)ˡ/l! √((j + l)! (k + l)! / j! k!) ρⱼ₊ₗ,ₖ₊ₗ."""
    roots, powers, shifts = _loss_factors(amplitude, states.shape[-1])
    return _along_diagonals(shifts, states * _outer(roots)) * _outer(powers / roots)


def add_noise(states: Tensor, most: int, log_gain: Tensor, amplitude: Tensor) -> Tensor:
    """Loss with transmission t²/G, then an amplifier of gain G, which is the adjoint of the loss 1/G, over G."""
    inverse_root = (-log_gain / 2).exp()
    lossy = attenuate(states, most, amplitude * inverse_root)
    gain = math.exp(float(log_gain.detach()))
    tail = _TAIL / -math.log(max(1 - 1 / gain, _LEAST_RATIO))  # a thermal tail falls by 1 − 1/G a level
    levels = min(math.ceil(gain * states.shape[-1] + tail), most)
    roots, powers, shifts = _loss_factors(inverse_root, levels)
    spread = _along_diagonals(shifts.T, resized(lossy, levels) * _outer(powers / roots))
    return spread * _outer(roots * inverse_root)


def add_photon(states: Tensor, most: int, log_g_squared: Tensor) -> Tensor:
    """g a†."""
    elements = _numbers(states, 1).sqrt() * (log_g_squared / 2).exp()  # ⟨n|g a†|n − 1⟩ = g √n
    return pad(states, (1, 0, 1, 0)) * _outer(elements)


def subtract_photon(states: Tensor, most: int, log_g_squared: Tensor) -> Tensor:
    """g a."""
    elements = (_numbers(states) + 1).sqrt() * (log_g_squared / 2).exp()  # ⟨n|g a|n + 1⟩ = g √(n + 1)
    return pad(states[..., 1:, 1:], (0, 1, 0, 1)) * _outer(elements)


def shift_phase(states: Tensor, most: int, angle: Tensor) -> Tensor:
    """exp(iφn)."""
    return states * _outer(_phases(angle * _numbers(states)))


def kerr(states: Tensor, most: int, strength: Tensor) -> Tensor:
    """exp(iχ n(n − 1))."""
    n = _numbers(states)
    return states * _outer(_phases(strength * n * (n - 1)))


def displace(states: Tensor, most: int, re: Tensor, im: Tensor) -> Tensor:
    """D(re) D(i im), which is D(β) but for a phase. Unlike |β| and arg β, the two parts are smooth at 0."""
    levels = states.shape[-1]
    distance = math.hypot(float(re.detach()), float(im.detach()))
    reach = math.ceil((math.sqrt(levels) + distance + _FRINGE) ** 2)
    space = _generator_levels(reach, most, levels)
    values, vectors = _eigensystem("displacement", space, states.device)
    # D(i y) = R(π/2) D(y) R(−π/2), with R the phase shift.
    quarter = _phases(math.pi / 2 * torch.arange(space, dtype=torch.float64, device=states.device))[:, None]
    along_im = quarter * _exponential(im, values, vectors, space, levels) * quarter[:levels].mH
    along_re = _exponential(re, values, vectors, min(reach, most), space)
    return _sandwich(along_re @ along_im, states)


def squeeze(states: Tensor, most: int, r: Tensor, angle: Tensor) -> Tensor:
    """S(r e^{iφ}) = R(φ/2) S(r) R(−φ/2), with R the phase shift."""
    levels = states.shape[-1]
    strength = max(abs(float(r.detach())), _LEAST_SQUEEZING)
    tail = _TAIL / -math.log(math.tanh(strength))  # a squeezed tail falls by tanh r a level
    reach = math.ceil(levels * math.exp(2 * strength) + tail)
    values, vectors = _eigensystem("squeezing", _generator_levels(reach, most, levels), states.device)
    squeezer = _exponential(r, values, vectors, min(reach, most), levels)
    turned = shift_phase(states, most, -angle / 2)
    return shift_phase(_sandwich(squeezer, turned), most, angle / 2)


def split_beams(states: Tensor, most: int, mixing: Tensor, angle: Tensor) -> Tensor:
    """exp(c a₁a₂† − c* a₁†a₂), with the transmission sin²(mixing) and arg c = angle. It takes both modes."""
    levels = states.shape[-1]
    space = 2 * levels - 1  # photons are conserved, so this holds every output exactly
    values, vectors = _eigensystem("beam-splitter", space, states.device)
    kept = min(space, most)
    by_mode = vectors.view(space, space, -1)
    rows = by_mode[:kept, :kept].flatten(0, 1)
    columns = by_mode[:levels, :levels].flatten(0, 1)
    unitary = (rows * _phases((math.pi / 2 - mixing) * values)) @ columns.mH
    mixed = _sandwich(unitary, as_matrices(shift_phase(states, most, -angle)))
    return shift_phase(by_modes(mixed, 2), most, angle)


def resized(states: Tensor, levels: int, modes: int = 1) -> Tensor:
    """Cropped, or padded with zeros, in the last so many modes."""
    return pad(states, (0, levels - states.shape[-1]) * 2 * modes)


def by_modes(matrices: Tensor, modes: int) -> Tensor:
    """From (count, dim, dim) to two axes for each mode."""
    if modes == 1:
        return matrices
    return matrices.reshape(len(matrices), *(math.isqrt(matrices.shape[-1]),) * 4).transpose(2, 3)


def as_matrices(states: Tensor) -> Tensor:
    """The reverse of `by_modes`."""
    return states if states.ndim == 3 else states.transpose(2, 3).flatten(3).flatten(1, 2)


def _numbers(states: Tensor, more: int = 0) -> Tensor:
    return torch.arange(states.shape[-1] + more, dtype=torch.float64, device=states.device)


def _phases(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _outer(diagonal: Tensor) -> Tensor:
    """ρ times this is KρK†, for the K with this diagonal."""
    return diagonal[:, None] * diagonal.conj()


def _sandwich(operator: Tensor, states: Tensor) -> Tensor:
    return operator @ states @ operator.mH


def _loss_factors(amplitude: Tensor, levels: int) -> tuple[Tensor, Tensor, Tensor]:
    """√n!, tⁿ, and the matrix whose entry (j, j + l) is (1 − t²)ˡ/l!."""
    roots, steps, lost, is_upper = _loss_tables(levels, amplitude.device)
    powers = pad(amplitude.expand(levels - 1).cumprod(0), (1, 0), value=1)
    series = pad(((1 - amplitude.square()) / steps).cumprod(0), (1, 0), value=1)
    return roots, powers, series[lost] * is_upper


@functools.lru_cache(maxsize=128)
def _loss_tables(levels: int, device: torch.device) -> tuple[Tensor, ...]:
    """√n!, the numbers 1, 2, …, the photons l that entry (j, j + l) loses, and 1 where l ≥ 0."""
    n = np.arange(levels)
    lost = n - n[:, None]
    tables = (np.exp(special.gammaln(n + 1) / 2), n[1:].astype(float), lost.clip(0), (lost >= 0).astype(float))
    return tuple(torch.as_tensor(table, device=device) for table in tables)


def _along_diagonals(matrix: Tensor, states: Tensor) -> Tensor:
    """σⱼₖ = Σₗ matrix[j, j + l] ρⱼ₊ₗ,ₖ₊ₗ, for a matrix that depends on l alone.

    In rows of length 2d, a step along a diagonal is 2d + 1 entries. So in rows of that length, diagonals are columns.
    """
    levels = states.shape[-1]
    skewed = pad(pad(states, (0, levels)).flatten(-2), (0, levels)).unflatten(-1, (levels, -1))
    product = matrix @ torch.view_as_real(skewed.resolve_conj()).flatten(-2)
    flat = torch.view_as_complex(product.unflatten(-1, (-1, 2))).flatten(-2)
    return flat[..., :-levels].unflatten(-1, (levels, -1))[..., :levels]


def _generator_levels(reach: int, most: int, levels: int) -> int:
    """The size of a generator that takes states of so many `levels` to outputs that extend to `reach`."""
    needed = min(reach, _FURTHEST * max(most, levels)) + _SPARE_LEVELS
    return _SIZE_STEP * math.ceil(needed / _SIZE_STEP)


@functools.lru_cache(maxsize=32)
def _eigensystem(name: str, levels: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The λ and V with G = V iλ V†, for the real antisymmetric generator G of this process."""
    a = lowering(1.0, levels)
    if name == "displacement":  # G = a† − a
        half = a.T
    elif name == "squeezing":  # G = (a² − a†²) / 2
        half = a @ a / 2
    else:  # G = a₁a₂† − a₁†a₂
        half = np.kron(a, a.T)
    values, vectors = np.linalg.eigh(-1j * (half - half.T))
    return torch.as_tensor(values, device=device), torch.as_tensor(vectors, device=device)


def _exponential(amount: Tensor, values: Tensor, vectors: Tensor, rows: int, columns: int) -> Tensor:
    """The top left corner of exp(amount · G)."""
    return (vectors[:rows] * _phases(amount * values)) @ vectors[:columns].mH
