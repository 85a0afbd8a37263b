"""A process as a value, and its file."""

import numpy as np
import pytest
import qutip
import torch

import csqpt_torch as cq
from csqpt_torch._support.storage import atomic_write

_RNG = np.random.default_rng(3)
KRAUS = (_RNG.normal(size=(2, 4, 3)) + 1j * _RNG.normal(size=(2, 4, 3))) / 8
RHO = qutip.rand_dm(3, density=1, seed=4).full()


def act(rho, kraus=KRAUS):
    return sum(k @ rho @ k.conj().T for k in kraus)


@pytest.fixture
def process():
    return cq.Process.from_kraus(KRAUS)


def test_choi_and_tensor_follow_their_definitions(process):
    units = np.eye(9).reshape(3, 3, 3, 3)
    np.testing.assert_allclose(process.choi, sum(np.kron(unit, act(unit)) for unit in units.reshape(9, 3, 3)))
    np.testing.assert_allclose(process.tensor(), [[act(unit) for unit in row] for row in units])
    np.testing.assert_allclose(process.transition_table(), (np.abs(KRAUS) ** 2).sum(axis=0).T)
    assert (process.n_max_in, process.n_max) == (2, 3)


def test_choi_has_the_order_of_qutip():
    operators = [qutip.Qobj(k[:3]) for k in KRAUS]
    np.testing.assert_allclose(cq.Process.from_kraus(operators).choi, qutip.kraus_to_choi(operators).full())


@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, torch.tensor, qutip.Qobj])
def test_apply_takes_every_kind_of_state(process, convert):
    ket = np.array([1, 2j])
    np.testing.assert_allclose(process.apply(convert(RHO)), act(RHO))
    np.testing.assert_allclose(process.apply(convert(ket)), act(np.pad(np.outer(ket, ket.conj()) / 5, (0, 1))))
    assert process.success_probability(convert(RHO)) == pytest.approx(act(RHO).trace().real)


def test_apply_takes_a_state_by_name(process):
    np.testing.assert_allclose(process.apply("fock:1"), act(np.diag([0, 1, 0])))


def test_kraus_operators_are_minimal_ordered_and_equivalent(process):
    kraus = process.kraus().numpy()
    assert kraus.shape == (2, 4, 3)
    assert np.linalg.norm(kraus[0]) > np.linalg.norm(kraus[1])
    np.testing.assert_allclose(act(RHO, kraus), act(RHO))


def test_crop_drops_elements_without_renormalising(process):
    np.testing.assert_allclose(process.crop(1).choi, cq.Process.from_kraus(KRAUS[:, :2, :2]).choi)
    np.testing.assert_allclose(process.crop(3, n_max_in=0).choi, cq.Process.from_kraus(KRAUS[:, :, :1]).choi)


def test_crop_treats_each_of_two_modes():
    first, second = KRAUS[:, :3]
    cropped = cq.Process.from_kraus([np.kron(first, second)], modes=2).crop(1)
    np.testing.assert_allclose(cropped.choi, cq.Process.from_kraus([np.kron(first[:2, :2], second[:2, :2])]).choi)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.apply([0, 0, 1, 1]), "0.5 of its weight above the input cut-off 2"),
        (lambda p: p.apply(np.eye(3)), "trace is 3"),
        (lambda p: p.apply("state.npy"), "Load state.npy, and give the array"),
        (lambda p: p.crop(4), "n_max of the crop"),
        (lambda p: cq.Process(p.choi, 3, 3), "9 × 9"),
        (lambda p: cq.Process(p.choi, 3, 4, modes=2), "Two modes"),
        (lambda p: cq.Process(1j * p.choi, 3, 4), "not Hermitian"),
        (lambda p: cq.Process(np.eye(4)[[0, 2, 1, 3]], 2, 2), "not positive"),
        (lambda p: cq.Process.from_kraus(np.eye(2)), "list of Kraus"),
        (lambda p: cq.Process.from_kraus([np.eye(2), np.eye(3)]), "regular array"),
    ],
)
def test_misuse_is_refused(process, call, message):
    with pytest.raises(cq.InputError, match=message):
        call(process)


def test_save_and_load_are_exact_and_replace_nothing_unasked(process, tmp_path):
    path = tmp_path / "né w" / "process.npz"
    pair = cq.channels.beam_splitter(0.3, 1).process(2, n_max_in=1)
    process.save(path)
    with pytest.raises(cq.InputError, match="exists already"):
        pair.save(path)
    assert torch.equal(cq.load_process(path).choi, process.choi)
    pair.save(path, overwrite=True)
    loaded = cq.load_process(path.parent)
    assert torch.equal(loaded.choi, pair.choi)
    assert (loaded.modes, loaded.n_max_in, loaded.n_max) == (2, 1, 2)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer than this release"),
        ({"format_version": None}, "no valid format_version"),
        ({"format_version": "one"}, "no valid format_version"),
        ({"choi": None}, "lacks choi"),
        ({"choi": np.full((12, 12), np.nan)}, "corrupt.*non-finite"),
        ({"choi": np.array([{}], dtype=object)}, "corrupt"),
        ({"dim_in": 2}, "corrupt"),
        ({"dim_in": [3, 3]}, "corrupt"),
    ],
)
def test_wrong_archives_are_named(process, tmp_path, change, message):
    arrays = {"format_version": 1, "choi": process.choi.numpy(), "dim_in": 3, "dim_out": 4} | change
    np.savez(tmp_path / "p.npz", **{key: value for key, value in arrays.items() if value is not None})
    with pytest.raises(cq.InputError, match=message):
        cq.load_process(tmp_path / "p.npz")


def test_damage_is_refused_or_harmless(tmp_path):
    process, path = cq.channels.beam_splitter(0.3, 1).process(1, n_max_in=0), tmp_path / "p.npz"
    process.save(path)
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 0x21]) + whole[i + 1 :] for i in range(len(whole))]
    refused = 0
    for content in [b"", b"a,b\n1,2\n", whole[:-30], *flipped]:
        path.write_bytes(content)
        try:
            loaded = cq.load_process(path)
        except cq.InputError as error:
            assert "corrupt" in str(error)
            refused += 1
        else:
            assert torch.equal(loaded.choi, process.choi)
            assert loaded.modes == 2
    assert refused > len(whole) / 2


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, overwrite=True) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_during_a_write_is_kept(tmp_path):
    with pytest.raises(cq.InputError, match="exists already"), atomic_write(tmp_path / "result", overwrite=False):
        (tmp_path / "result").write_text("theirs")
    assert (tmp_path / "result").read_text() == "theirs"


def test_places_that_cannot_be_written(process, tmp_path):
    (tmp_path / "file").touch()
    for path, message in [(tmp_path, "folder"), (tmp_path / "file" / "p.npz", "Cannot write")]:
        with pytest.raises(cq.InputError, match=message):
            process.save(path, overwrite=True)
