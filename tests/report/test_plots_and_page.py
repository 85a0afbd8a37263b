import dataclasses
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import qutip
from matplotlib import pyplot
from problems import quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch import plots

LABEL = '<script>alert("x")</script> $\\frac{ & 測定.csv'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fitted():
    simulated = cq.simulate("attenuation:0.6,phase-shift:1", [0, 0.2, 0.4j], samples=30_000)
    experiment = cq.Experiment([cq.Probe(alpha=p.alpha, data=p.data, label=LABEL) for p in simulated.probes])
    experiment.sources = {LABEL: "0123abcd"}
    return experiment, cq.fit(experiment, n_max=3, phase_invariant=True, intervals=True)


def test_wigner_functions_are_qutips_on_a_grid_that_is_not_square():
    process, ket = random_process(0, 3, 4, heralded=True), np.array([0.6, 0.64j, 0.48])
    x, p = np.linspace(-3, 2, 11), np.linspace(-1, 2.5, 7)
    output = qutip.Qobj(process.apply(ket).numpy())
    for ax, state in zip(plots.wigner(process, ket, x=x, p=p), (qutip.Qobj(ket), output / output.tr()), strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array(), qutip.wigner(state, x, p), atol=1e-12)


def test_the_table_shows_its_values_intervals_and_untrusted_rows(fitted):
    _, result = fitted
    own = pyplot.subplots()[1]
    assert plots.transition_table(result, ax=own) is own
    np.testing.assert_allclose(own.images[0].get_array(), result.process.transition_table(), atol=1e-12)
    assert [patch.get_y() + 0.5 for patch in own.patches] == list(range(result.trusted_n_max + 1, 4)) != []
    assert f"{result.intervals.lower[1, 0]:.3f}"[1:] + "–" in " ".join(text.get_text() for text in own.texts)
    whiskers = [line.get_data_3d()[2] for line in plots.transition_bars(result).lines]
    assert any(np.allclose(z, [result.intervals.lower[1, 1], result.intervals.upper[1, 1]]) for z in whiskers)
    with pytest.raises(cq.InputError, match="3D axes"):
        plots.transition_bars(result, ax=own)


def test_the_choi_matrix_shows_the_phase_shift():
    process = cq.channels.phase_shift(1).process(1)
    phases = plots.choi_matrix(process, part="phase").images[0].get_array()
    assert phases[3, 0] == pytest.approx(1) and phases.mask[1, 1]
    np.testing.assert_allclose(plots.choi_matrix(process).images[0].get_array(), process.choi.abs())


def test_the_fitted_curves_lie_on_the_histograms(fitted):
    ax = plots.histograms(*fitted, 2)
    assert len(ax.lines) == 3
    for stairs, line, theta in zip(ax.patches, ax.lines, np.radians([0, 90, 180]), strict=True):
        (density, edges, _), (x, curve) = stairs.get_data(), line.get_data()
        assert np.abs(density - np.interp((edges[1:] + edges[:-1]) / 2, x, curve)).max() < 0.12
        assert np.average(x, weights=curve) == pytest.approx(1.2**0.5 * (0.4j * np.exp(1j - 1j * theta)).real, abs=0.02)


def test_convergence_and_residuals(fitted):
    _, result = fitted
    assert plots.convergence(result).lines[1].get_ydata()[-1] == result.gap
    assert len(plots.convergence({"a": result, "b": result}, against="seconds").lines) == 3
    with pytest.raises(cq.InputError, match="several by name"):
        plots.convergence([result, result])
    assert sum(len(line.get_ydata()) for line in plots.residuals(result).lines) == len(result.residuals) == 36


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_leads_with_the_verdict_and_keeps_labels_as_text(fitted, tmp_path):
    experiment, result = fitted
    result = dataclasses.replace(result, warnings=[f"About {LABEL}"])
    cq.write_report(experiment, result, tmp_path / "r.html")
    markup = (tmp_path / "r.html").read_text(encoding="utf-8")
    page = Page(markup)
    assert len(page.links) == 10 and all(link.startswith("data:image/png") for link in page.links)
    assert not re.search(r"https?:|url\(", markup)
    assert "script" not in page.tags + Page(result._repr_html_()).tags and page.text.count(LABEL) >= 5
    order = ["Trusted", "Converged", "Model fits", "Warning.", "P(1→1)", "The process", "3 coherent states"]
    order += ["phase_invariant", "0123abcd", "scipy"]
    assert sorted(order, key=page.text.index) == order


def test_a_report_of_exact_marginals_with_a_probe_that_never_succeeds(tmp_path):
    experiment = cq.simulate("photon-subtraction:1e-5", [0, 0.2, 0.4], noiseless=True)
    cq.write_report(experiment, quiet_fit(experiment, n_max=4, phase_invariant=True), tmp_path / "r.html")
    assert "1.0e-05" in Page((tmp_path / "r.html").read_text(encoding="utf-8")).text


def test_a_states_report_speaks_of_a_state_and_of_this_runs_method(tmp_path):
    simulated = cq.simulate("displacement:0.3j", [0], samples=1000, detector=cq.Homodyne(0.8))
    experiment = cq.Experiment(simulated.probes, simulated.detector, cq.Uncertainty(efficiency=0.02))
    result = quiet_fit(experiment, n_max=2, n_max_in=0, intervals=True, target_state="coherent:0.3j")
    cq.write_report(experiment, result, tmp_path / "r.html")
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    order = ["State tomography", "fidelity to coherent:0.3j", "purity", "W at the origin", "The fit"]
    order += ["(efficiency 0.8)", "1,000 events", "up to 2 photons", "0.02 in the efficiency"]
    assert sorted(order, key=text.index) == order and "Choi" not in text and "P(m→k)" not in text
    mesh = plots.state(result)[0].collections[0]
    x = mesh.get_coordinates()[0, :, 0]
    np.testing.assert_allclose(mesh.get_array(), qutip.wigner(qutip.Qobj(result.state.numpy()), x, x), atol=1e-12)
