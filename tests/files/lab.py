"""One small record, and the means to write it down as laboratories do."""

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
