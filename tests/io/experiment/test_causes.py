"""A message names the true cause."""

import errno
import fnmatch

import h5py
import numpy as np
import pytest
from lab import DEGREES, GRID, LIGHT, SWEEP, VACUUM, assert_holds, assert_same, hdf5, load, read, table

import csqpt_torch as cq


def test_a_locked_file_is_read_once_it_is_free(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=LIGHT)
    with (tmp_path / "a.h5").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(cq.InputError, match=r"a\.h5 is locked"):
            load(tmp_path, "file = 'a.h5'")
    assert_holds(load(tmp_path, "file = 'a.h5'"))


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        ("load", MemoryError(), "Memory ran short while reading a.npy"),
        ("broadcast_to", MemoryError(), "Memory ran short while reading a.npy"),
        ("load", OSError(errno.EIO, "Input/output error"), "Cannot read a.npy: Input/output error"),
        ("load", PermissionError(errno.EACCES, "Permission denied"), "Check its permissions"),
    ],
)
def test_a_sound_file_is_not_called_corrupt(tmp_path, monkeypatch, function, error, words):
    def fail(*_, **__):
        raise error

    np.save(tmp_path / "a.npy", np.c_[SWEEP, LIGHT])
    monkeypatch.setattr(np, function, fail)
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, "file = 'a.npy'")


def test_a_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        x = file.create_dataset("x", (100,), float, chunks=(100,), compression=32999, allow_unknown_filter=True)
        x.id.write_direct_chunk((0,), bytes(50))
    with pytest.raises(cq.InputError, match="compressed in a way"):
        load(tmp_path, "file = 'a.h5'\nphase = 0")


@pytest.mark.parametrize(
    ("content", "words"), [("", "is empty"), ("version https://git-lfs", "Git LFS"), ("1,2\n", "correct its extension")]
)
def test_files_that_are_something_else(tmp_path, content, words):
    with pytest.raises(cq.InputError, match=words) as refusal:
        read(tmp_path, content, name="a.h5")
    assert "corrupt" not in str(refusal.value)


@pytest.mark.parametrize("letter", "tnrbfd")
def test_a_backslash_that_toml_has_eaten(tmp_path, letter):
    for probe, detector in [
        (f'files = ["run\\{letter}*.csv"]', ""),
        ("file = 'a'", f'vacuum_file = "run\\{letter}.csv"'),
    ]:
        with pytest.raises(cq.InputError, match=r"backslash.*single quotes"):
            load(tmp_path, probe, detector)


def test_patterns_match_as_the_platform_does_and_name_what_they_pass_over(tmp_path, monkeypatch):
    for degrees, x in zip(DEGREES, GRID.T, strict=True):
        np.savetxt(tmp_path / f"q_{degrees}deg.{'CSV' if degrees == 75 else 'csv'}", x)
    if not (tmp_path / "Q_0DEG.CSV").exists():
        experiment = load(tmp_path, "files = 'q_{phase}deg.csv'")
        assert experiment.events == 440 and "lower case, and were left out: q_75deg.CSV" in experiment.warnings[0]
    monkeypatch.setattr(fnmatch, "filter", lambda names, p: [n for n in names if fnmatch.fnmatch(n.lower(), p.lower())])
    assert_same(load(tmp_path, "files = 'q_{phase}deg.csv'"))
    (tmp_path / "q_testdeg.csv").write_text("1\n")
    assert "q_testdeg.csv" in load(tmp_path, "files = 'q_{phase}deg.csv'").warnings[0]


def test_a_pattern_that_takes_in_the_vacuum(tmp_path):
    for name, x in [("a.csv", LIGHT), ("v.csv", VACUUM)]:
        (tmp_path / name).write_text(table(x))
    same, matched, one_phase = load(tmp_path, "files = '*.csv'\nphase = 0", "vacuum_file = 'v.csv'").warnings
    assert same.startswith("v.csv holds the same samples as the vacuum_file")
    assert "matches v.csv, which is the vacuum_file" in matched
    assert "leave a gap of up to 180°" in one_phase


@pytest.mark.parametrize(
    ("page", "word"), [("cp1251", "слабый"), ("gbk", "弱探针"), ("cp949", "약한"), ("cp1252", "réglé")]
)
def test_an_experiment_file_in_a_code_page(tmp_path, page, word):
    def load_with(file):
        (tmp_path / "e.toml").write_bytes(f'[[probe]]\nalpha = 0\nlabel = "{word}"\nfile = "{file}"\n'.encode(page))
        return cq.load_experiment(tmp_path / "e.toml")

    for name in ("a.csv", f"{word}.csv"):
        (tmp_path / name).write_text(table(SWEEP, LIGHT))
    assert "not in the encoding UTF-8" in load_with("a.csv").warnings[0]
    proven = load_with(f"{word}.csv")
    assert (proven.probes[0].label, proven.warnings) == (word, [])
    text = table(LIGHT, SWEEP, header=f"u,{word}").encode(page)
    assert_holds(read(tmp_path, text, f"columns = {{ phase = '{word}', quadrature = 'u' }}"))


def test_the_hint_for_a_missing_file_ignores_case(tmp_path):
    for name in ("run1.csv", "R.csv"):
        (tmp_path / name).write_text(table(SWEEP, LIGHT))
    with pytest.raises(cq.InputError, match=r"Did you mean 'run1\.csv'"):
        load(tmp_path, "file = 'RUN_1.csv'")
