"""The limits of an experiment file, binned files of noise, and a share with no locks."""

import errno
import itertools

import numpy as np
import pytest
from scipy import special

import csqpt_torch as cq
from csqpt_torch._cli.folders import claimed
from csqpt_torch._io.experiment import keys

PROBE = "[[probe]]\nalpha = 0\nfile = 'a.csv'\n"


def load(folder, text):
    (folder / "a.csv").write_text("phase,quadrature\n0,0.1\n1,-0.4\n2,0.3\n")
    (folder / "e.toml").write_text(text)
    return cq.load_experiment(folder / "e.toml")


BEYOND = {
    "arrays": ("a = " + "[" * 10**5, "Line 4 has brackets more than 16 deep"),
    "tables": ("a = " + "{a=" * 10**4, "brackets more than 16 deep"),
    "after a text": ('a = """\n"]]\\""""\nb = ' + "[ # ]\n" * 17, "Line 22 has brackets"),
    "a dotted key": ("a." * 10**5 + "a = 1", "more than 16 parts"),
    "a quoted key": ("[" + "'a' . " * 10**4 + "a]", "more than 16 parts"),
    "an integer": ("trials = " + "9" * 5000, "more than 1,000 characters"),
    "a hexadecimal": ("trials = 0x" + "f" * 5000, "more than 1,000 characters"),
    "a text": ("label = '" + " " * 10**5 + "'", "more than 5,000 characters"),
    "probes": ("[[probe]]\n" * 100_000, "100,001 probes, and the limit is 100,000"),
    "bytes": ("#" * 2**24, "may have 16 MiB"),
}


@pytest.mark.parametrize("kind", BEYOND)
def test_a_file_beyond_a_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("tomllib.loads", lambda _: pytest.fail("It was parsed."))
    with pytest.raises(cq.InputError, match=BEYOND[kind][1]):
        load(tmp_path, PROBE + BEYOND[kind][0])


def test_texts_and_comments_do_not_count_towards_the_depth(tmp_path):
    label = "[{a.b" * 40
    assert load(tmp_path, f"{PROBE}label = '{label}' # it's {label}\n").probes[0].label == label


def test_no_key_takes_a_date_or_a_ragged_list(tmp_path):
    tables = {"[detector]": keys.DETECTOR_KEYS, "[uncertainty]": keys.UNCERTAINTY_KEYS, "": keys.PROBE_KEYS}
    for (table, known), value in itertools.product(tables.items(), ("1979-05-27", "[1, [2]]", "{ a = 1 }")):
        for key in set(known) - {"alpha", "file"}:
            with pytest.raises(cq.InputError):
                load(tmp_path, f"{PROBE}{table}\n{key} = {value}\n")


def binned(path, sigma, means, edges):
    """The exact counts of a Gaussian with one or two parts, by the edges of their bins."""
    index = np.indices((len(edges) - 1,) * len(means)).reshape(len(means), -1)
    shares = [np.diff(special.ndtr((edges - mean) / sigma))[own] for mean, own in zip(means, index, strict=True)]
    columns = [edges[own + side] for own in index for side in (0, 1)] + [np.rint(1e7 * np.prod(shares, axis=0))]
    header = "re_low,re_high,im_low,im_high,count" if len(means) == 2 else "low,high,count"
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")


@pytest.mark.parametrize(("kind", "means"), [("heterodyne", (0.4, -1.1)), ("homodyne", (0.4,))])
def test_binned_files_give_the_vacuum_the_dark_noise_and_a_reference(tmp_path, kind, means):
    edges = np.array([-np.inf, *np.linspace(-21, 21, 36), np.inf])
    binned(tmp_path / "v.csv", 3, means, edges)
    binned(tmp_path / "d.csv", 1.5, means, edges)
    binned(tmp_path / "r.csv", 3, np.add(means, 18**0.5 * np.array([0.5, -0.3][: len(means)])), edges)
    probe = "reference_file = 'r.csv'\nfile = 'r.csv'" if kind == "heterodyne" else "alpha = 0\nfile = 'a.csv'"
    text = f"[detector]\nkind = '{kind}'\nvacuum_file = 'v.csv'\ndark_file = 'd.csv'\n[[probe]]\n{probe}\n"
    (tmp_path / "s.csv").write_bytes((tmp_path / "r.csv").read_bytes() + b"\n")
    experiment = load(tmp_path, text.replace("\nfile = 'r.csv'", "\nfile = 's.csv'"))
    stated = experiment.probes[0].data.stated
    assert stated.vacuum_variances == pytest.approx((9, 9), rel=1e-3)
    assert stated.offsets == pytest.approx((means[0], means[-1]), abs=1e-3)
    assert experiment.detector.dark_noise == pytest.approx(0.25, rel=1e-3)
    if kind == "heterodyne":
        assert experiment.probes[0].alpha == pytest.approx((0.5 - 0.3j) / 0.75**0.5, abs=0.005)


@pytest.mark.parametrize(
    ("edges", "words"), [([-np.inf, -1, 0, 1, np.inf], "reaches to infinity"), ([-30, -10, 10, 30], "too wide")]
)
def test_bins_that_hide_the_vacuums_variance_are_refused(tmp_path, edges, words):
    binned(tmp_path / "v.csv", 3, (0,), np.array(edges))
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, f"[detector]\nvacuum_file = 'v.csv'\n{PROBE}")


def test_a_share_with_no_locks_is_not_taken_for_a_busy_one(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with claimed(tmp_path / "run"):
        assert (tmp_path / "run").is_dir()
