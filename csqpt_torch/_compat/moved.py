"""Where the classes and functions of earlier releases are now. A pickle names each by the module that held it."""

import functools
import importlib
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module of a release: today's modules, each with the names that went there. "old=new" was also renamed.
MOVED = {
    "_analysis.diagnosis.findings": {"_inference.diagnosis.findings": "Explanation"},
    "_analysis.fidelity": {"_inference.fidelity": "process_fidelity worst_case_root_fidelity"},
    "_analysis.fit_test": {"_detectors.noise_model": "Residual"},
    "_analysis.goodness.p_value": {"_detectors.noise_model": "Residual"},
    "_analysis.interval_table": {"_inference.error_bars.table": "TableIntervals"},
    "_data.experiment": {"_experiment.experiment": "Experiment"},
    "_data.input_state": {"_experiment.input_state": "InputState"},
    "_data.probe": {"_experiment.input_state": "InputState", "_experiment.probe": "Probe"},
    "_data.reference": {"_detectors.response": "MeasuredAmplitude"},
    "_data.simulation": {"_experiment.simulation": "simulate"},
    "_data.sweeps": {"_preprocess.sweeps.origin": "SweepSummary"},
    "_data.traces.mode": {"_preprocess.traces.mode": "TemporalMode"},
    "_data.traces.record": {"_preprocess.traces.record": "HomodyneTraces simulate_traces"},
    "_data.uncertainty": {"_detectors.uncertainty": "Uncertainty"},
    "_detectors.displaced": {
        "_detectors.photons.displaced": "Counting Parity",
        "_detectors.photons.records": "ParityCounts PhotonCounts",
    },
    "_detectors.grids.detector": {"_detectors.grids.wigner": "Wigner"},
    "_detectors.grids.record": {"_detectors.grids.wigner": "WignerGrid"},
    "_detectors.heterodyne": {
        "_detectors.quadratures.heterodyne": "Heterodyne",
        "_detectors.quadratures.heterodyne_records": "HeterodyneGrid HeterodyneSamples",
    },
    "_detectors.homodyne": {"_detectors.quadratures.homodyne": "Homodyne"},
    "_detectors.homodyne_records": {"_detectors.quadratures.homodyne_records": "HomodyneHistogram HomodyneSamples"},
    "_detectors.quadratures.heterodyne": {
        "_detectors.quadratures.heterodyne_records": "HeterodyneGrid HeterodyneSamples"
    },
    "_detectors.sweeps.record": {"_preprocess.sweeps.record": "HomodyneSweep"},
    "_detectors.sweeps.recovery": {"_preprocess.sweeps.recovery": "Recovery"},
    "_error_bars.budget": {"_inference.error_bars.budget": "Budget"},
    "_error_bars.figures.gate": {"_inference.error_bars.figures.gate": "GateFigures"},
    "_error_bars.figures.state": {"_inference.error_bars.figures.state": "StateFigures"},
    "_error_bars.interval": {"_inference.error_bars.interval": "Interval"},
    "_error_bars.profile": {"_inference.error_bars.profile": "Profile"},
    "_error_bars.refits": {"_inference.error_bars.bootstrap": "bootstrap error_budget"},
    "_error_bars.table": {"_inference.error_bars.table": "TableIntervals"},
    "_errors": {"_support.errors": "InputError TomographyWarning"},
    "_estimation.diagnostics": {"_core.diagnostics": "Diagnostics"},
    "_estimation.layout": {"_core.layout": "Layout"},
    "_estimation.model": {"_fit.model": "ChoiModel"},
    "_fit.planning": {"_planning.plan": "Design Plan plan"},
    "_fit.result": {"_results.fields": "Fidelity", "_results.result": "Result load_result"},
    "_fit.uncertainty": {
        "_inference.error_bars.interval": "Interval",
        "_inference.error_bars.profile": "Profile",
        "_inference.error_bars.bootstrap": "bootstrap",
    },
    "_io.experiment_file": {"_io.experiment.loaded": "LoadedExperiment", "_io.experiment.loading": "load_experiment"},
    "_io.experiment_writer": {"_io.experiment.saving.files": "save_experiment"},
    "_io.export": {"_io.exports.files": "export_mat export_transition_table"},
    "_io.interop": {"_io.exports.interop": "from_qiskit from_qutip to_qiskit to_qutip"},
    "_physics.catalog": {
        "_physics.processes": (
            "attenuation beam_splitter displacement identity kerr phase_shift photon_addition "
            "photon_subtraction squeezing thermal_noise"
        )
    },
    "_physics.operators": {
        "_physics.processes": (
            "alone amplifier_kraus beam_splitter=beam_splitter_operator displacement=displacement_operator "
            "kerr=kerr_operator phase_shift=phase_shift_operator raising squeezing=squeezing_operator"
        ),
        "_physics.fock": "lowering",
    },
    "_report.mode_plot": {"_report.record_plots": "temporal_mode"},
    "_report.sweep_plots": {"_report.record_plots": "fringe recovered_phase"},
}
_PREFIX = "csqpt_torch."


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that has lost names. One that still exists must set it itself."""
    return functools.partial(_todays, module)


def _todays(module: str, name: str) -> Any:
    for home, names in MOVED.get(module.removeprefix(_PREFIX), {}).items():
        for old, _, new in (entry.partition("=") for entry in names.split()):
            if old == name:
                return getattr(importlib.import_module(_PREFIX + home), new or old)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class MovedModules:
    """An import hook that answers for the modules that are gone, and for the folders that held them."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_gone = name.startswith(_PREFIX) and any(f"{_PREFIX}{old}.".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if is_gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty one will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)
