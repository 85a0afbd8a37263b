"""Fock-space maths against SciPy, QuTiP and closed forms."""

import itertools
import math

import numpy as np
import pytest
import qutip
import torch
from scipy import integrate, special

from csqpt_torch._physics import fock, hermite, hermitian


def psi(n, x):
    log_norm = (n * math.log(2) + special.gammaln(n + 1) + math.log(math.pi) / 2) / 2
    return special.eval_hermite(n, x) * np.exp(-x * x / 2 - log_norm)


def test_wavefunctions_keep_their_relative_accuracy_at_60_photons():
    x = np.linspace(-16.3, 16.4, 301)
    expected = np.array([psi(n, x) for n in range(61)])
    np.testing.assert_allclose(hermite.wavefunctions(torch.from_numpy(x), 61), expected, rtol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 9, 61])
def test_products_of_wavefunctions_lie_in_the_short_basis(dim):
    nodes, rule = hermite.product_basis_rule(dim)
    x = np.linspace(-13, 13, 201)
    basis = hermite.product_basis(torch.from_numpy(x), dim).numpy()
    for m, n in [(0, 0), (dim - 1, dim - 1), (dim // 2, dim - 1)]:
        np.testing.assert_allclose(rule @ (psi(m, nodes) * psi(n, nodes)) @ basis, psi(m, x) * psi(n, x), atol=1e-12)


@pytest.mark.parametrize("order", [0, 1, 2, 7, 120])
def test_bin_integrals_match_quadrature(order):
    edges = np.array([-np.inf, -6.0, -0.4, 0.1, 0.15, 3.0, 7.0, np.inf])
    finite = edges.clip(-20, 20)
    expected = [
        integrate.fixed_quad(lambda x: psi(order, math.sqrt(2) * x), low, high, n=300)[0]
        for low, high in itertools.pairwise(finite)
    ]
    np.testing.assert_allclose(hermite.product_basis_integrals(edges, 61)[:, order], expected, rtol=1e-8)


@pytest.mark.parametrize("dim", [1, 8, 61])
def test_no_fock_state_has_weight_beyond_the_reach(dim):
    assert 0 < max(psi(n, hermite.quadrature_reach(dim)) ** 2 for n in range(dim)) < 1e-17


@pytest.mark.parametrize("alpha", [0, -0.7, 0.4 - 1.1j, 6j])
def test_coherent_ket(alpha):
    expected = qutip.coherent(61, alpha, method="analytic").full().ravel()
    np.testing.assert_allclose(fock.coherent_ket(alpha, 61), expected, atol=1e-13)


@pytest.mark.parametrize("beta", [0, 0.3 - 0.8j, -2.5 + 3j])
def test_displacement_elements_are_those_of_the_full_space(beta):
    full = qutip.displace(220, beta).full()
    np.testing.assert_allclose(fock.displacement_matrix(beta, 61, 40), full[:61, :40], atol=1e-11)
    np.testing.assert_allclose(fock.displacement_matrix(beta, 2, 3), full[:2, :3], atol=1e-11)


def test_the_largest_displacement_is_unitary_at_the_largest_cutoff():
    rows = fock.displacement_matrix(12 * np.exp(0.7j), 61, 600)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(61), atol=1e-9)


@pytest.mark.parametrize("transmission", [0, 0.37, 1])
def test_loss_is_a_beam_splitter_with_vacuum_in_the_other_port(transmission):
    rho, operator = qutip.rand_dm(6, seed=1), qutip.rand_herm(6, seed=2).full()
    hop = qutip.tensor(qutip.destroy(6), qutip.create(6))
    mixer = (math.acos(math.sqrt(transmission)) * (hop - hop.dag())).expm()
    expected = (mixer * qutip.tensor(rho, qutip.fock_dm(6, 0)) * mixer.dag()).ptrace(0).full()
    kraus = fock.loss_kraus(transmission, 6)
    np.testing.assert_allclose(fock.apply_loss(rho.full(), transmission), expected, atol=1e-12)
    np.testing.assert_allclose((kraus @ rho.full() @ kraus.transpose(0, 2, 1)).sum(axis=0), expected, atol=1e-12)
    measured = np.trace(fock.behind_loss(operator, transmission) @ rho.full())
    assert measured == pytest.approx(np.trace(operator @ expected))


def test_resize_treats_each_of_two_modes():
    first, second = np.array([1, 2j, 3]), np.array([5, 7, 11j])
    both = np.kron(first, second)
    np.testing.assert_array_equal(fock.resize(both, 2, 2, (0,)), np.kron(first[:2], second[:2]))
    np.testing.assert_array_equal(fock.resize(both, 4, 2, (0,)), np.kron([*first, 0], [*second, 0]))


def test_real_coordinates_keep_traces_and_maps():
    a, b = (torch.from_numpy(qutip.rand_herm(4, density=1, seed=seed).full()) for seed in (1, 2))
    u = torch.from_numpy(qutip.rand_unitary(4, seed=3).full())
    x, y = hermitian.to_coordinates(a), hermitian.to_coordinates(b)
    torch.testing.assert_close(hermitian.from_coordinates(x, 4), a)
    torch.testing.assert_close(x @ y, (a @ b).trace().real)
    matrix = hermitian.map_coordinates(torch.einsum("ac,bd->abcd", u, u.conj()))
    torch.testing.assert_close(hermitian.from_coordinates(matrix @ x, 4), u @ a @ u.mH)
    torch.testing.assert_close(hermitian.psd_factor(a @ a) @ hermitian.psd_factor(a @ a), a @ a)
