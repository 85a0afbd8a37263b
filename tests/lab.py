"""One small record, and the means to write it down as laboratories do."""

import h5py
import numpy as np

import csqpt_torch as cq

DEGREES = np.arange(0, 180, 15)
GRID = np.random.default_rng(0).normal(np.cos(np.radians(DEGREES) - 0.7), 0.72, (40, 12)).round(5)
PHASE, X = np.repeat(np.radians(DEGREES).round(6), 40), GRID.T.ravel()


def load(folder, probe, detector="", state='alpha = "0.5+0.4j"'):
    (folder / "e.toml").write_text(f"[detector]\n{detector}\n[[probe]]\n{state}\n{probe}\n", encoding="utf-8")
    return cq.load_experiment(folder / "e.toml")


def lines(separator=",", decimal=".", columns=(PHASE, X)):
    return [separator.join(f"{v:.6f}".replace(".", decimal) for v in row) for row in zip(*columns, strict=True)]


def assert_same(experiment):
    data = experiment.probes[0].data
    found, wanted = (
        np.array(sorted(zip(p.round(4), x, strict=True))) for p, x in ((data.phase, data.quadrature), (PHASE, X))
    )
    np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert experiment.warnings == []


# A longer record, with a swept phase, in which values can be evidence.
SWEEP = np.linspace(0, 2 * np.pi, 1500, endpoint=False).round(6)
LIGHT = np.random.default_rng(1).normal(np.cos(SWEEP - 0.7), 0.71).round(5)
VACUUM = np.random.default_rng(2).normal(0, 0.71, 1500).round(5)
ROWS = np.arange(1500)


def table(*columns, header=None, separator=","):
    rows = [
        separator.join(f"{value:.10g}" for value in row) for row in zip(*(c.tolist() for c in columns), strict=True)
    ]
    return "\n".join(rows if header is None else [header, *rows]) + "\n"


def read(folder, content, keys="", name="a.csv", detector=""):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(folder, f"file = '{name}'\n{keys}", detector)


def assert_holds(experiment, phase=SWEEP, x=LIGHT, atol=1e-7):
    """These samples in this order, and no doubt about the file. One phase alone rightly leaves a gap."""
    data = experiment.probes[0].data
    np.testing.assert_allclose(data.quadrature, x, atol=atol)
    np.testing.assert_allclose(data.phase, np.broadcast_to(phase, x.shape), atol=atol)
    assert [warning for warning in experiment.warnings if np.ndim(phase) or "leave a gap" not in warning] == []


def hdf5(path, **arrays):
    """An array may come with its attributes, as a pair."""
    with h5py.File(path, "w") as file:
        for name, given in arrays.items():
            file[name], attributes = given if isinstance(given, tuple) else (given, {})
            if attributes:
                file[name].attrs.update(attributes)
