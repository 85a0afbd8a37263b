"""Small problems with complex amplitudes and no accidental symmetry."""

import warnings

import numpy as np

import csqpt_torch as cq

AMPLITUDES = [0, 0.3, 0.35j, -0.3 + 0.2j, 0.25 - 0.45j, -0.4 - 0.35j]
QUBIT_KETS = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]
TWISTED = "kerr:0.4,phase-shift:0.7,attenuation:0.8"


class Click(cq.CustomDetector):
    """A user's detector. Its setting is the transmission of a filter."""

    def povm(self, setting, dim):
        dark = np.diag((1 - setting) ** np.arange(dim))
        return [dark, np.eye(dim) - dark]


def clicks(process, probes):
    return cq.simulate(process, probes, samples=200, detector=Click(), settings=[0.3, 0.9])


def quiet_fit(experiment, **settings):
    """For problems that are small on purpose. The warnings stay in the result."""
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return cq.fit(experiment, **settings)


def random_process(seed, dim_in=2, dim_out=3, rank=2, heralded=False):
    rng = np.random.default_rng(seed)
    shape = ((rank + heralded) * dim_out, dim_in)
    isometry = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape))[0]
    return cq.Process.from_kraus(isometry.reshape(-1, dim_out, dim_in)[:rank])


def with_data(experiment, change, detector=None):
    probes = [
        cq.Probe(alpha=p.alpha, rho=p.rho, data=change(p.data), trials=p.trials, label=p.label)
        for p in experiment.probes
    ]
    return cq.Experiment(probes, detector or experiment.detector)


def histogrammed(experiment, rows=5, bins=8):
    def histogram(record):
        phases, edges = np.linspace(0, 2 * np.pi, rows + 1), np.linspace(-5.5, 5.5, bins + 1)
        counts = np.histogram2d(record.phase % (2 * np.pi), record.quadrature, (phases, edges))[0]
        return cq.HomodyneHistogram((phases[1:] + phases[:-1]) / 2, edges, counts, phase_width=phases[1])

    return with_data(experiment, histogram)


def assert_physical(result, tolerance=1e-9):
    process = result.uncropped
    choi = process.choi.numpy()
    assert np.abs(choi - choi.conj().T).max() < tolerance
    assert np.linalg.eigvalsh(choi).min() > -tolerance
    missing = np.eye(process.dim_in) - np.einsum("mnjj->mn", process.tensor().numpy())
    assert (-np.linalg.eigvalsh(missing).min() if result.heralded else np.abs(missing).max()) < tolerance
    assert result.trace_violation < tolerance
