"""Maximum-likelihood coherent-state quantum process tomography.

The names below, with the modules `channels`, `plots` and `training`, are the public interface. They load on
first use, so that importing the package and `csqpt --help` are instant.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from csqpt_torch._compat.moved import MovedModules
from csqpt_torch._version import __version__ as __version__

_HOMES = {
    "_detectors.characteristic.detector": ("Characteristic",),
    "_detectors.characteristic.record": ("CharacteristicGrid",),
    "_detectors.custom": ("CustomCounts", "CustomDetector"),
    "_detectors.grids.wigner": ("Wigner", "WignerGrid"),
    "_detectors.photons.displaced": ("Counting", "Parity"),
    "_detectors.photons.records": ("ParityCounts", "PhotonCounts"),
    "_detectors.photons.yes_no": ("YesNo", "YesNoCounts"),
    "_detectors.povm": ("Povm", "PovmCounts"),
    "_detectors.quadratures.heterodyne": ("Heterodyne",),
    "_detectors.quadratures.heterodyne_records": ("HeterodyneSamples",),
    "_detectors.quadratures.homodyne": ("Homodyne",),
    "_detectors.quadratures.homodyne_records": ("HomodyneHistogram", "HomodyneSamples"),
    "_detectors.uncertainty": ("Uncertainty",),
    "_experiment.experiment": ("Experiment",),
    "_experiment.probe": ("Probe",),
    "_experiment.simulation": ("simulate",),
    "_fit.entry": ("fit",),
    "_fit.external": ("assess",),
    "_fit.log_likelihood": ("LogLikelihood",),
    "_fit.many": ("fit_many",),
    "_fit.model": ("ChoiModel",),
    "_inference.error_bars.bootstrap": ("bootstrap", "error_budget"),
    "_inference.error_bars.profile": ("Profile",),
    "_inference.fidelity": ("process_fidelity", "worst_case_root_fidelity"),
    "_io.experiment.loading": ("load_experiment",),
    "_io.experiment.saving.files": ("save_experiment",),
    "_io.experiment.traces.weighing": ("weigh_traces",),
    "_io.exports.files": ("export_mat", "export_transition_table"),
    "_io.exports.interop": ("from_qiskit", "from_qutip", "to_qiskit", "to_qutip"),
    "_models.entry": ("fit_model",),
    "_physics.process": ("Process", "load_process"),
    "_planning.plan": ("plan",),
    "_preprocess.sweeps.record": ("HomodyneSweep",),
    "_preprocess.traces.record": ("HomodyneTraces", "simulate_traces"),
    "_report.page": ("write_report",),
    "_results.model_fit": ("ModelFit", "load_model"),
    "_results.result": ("Result", "load_result"),
    "_support.errors": ("InputError", "TomographyWarning"),
    "_training.comparison": ("compare",),
}
_MODULES = ("channels", "plots", "training")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)
sys.meta_path.append(MovedModules())

if TYPE_CHECKING:
    from csqpt_torch import channels as channels
    from csqpt_torch import plots as plots
    from csqpt_torch import training as training
    from csqpt_torch._detectors.characteristic.detector import Characteristic as Characteristic
    from csqpt_torch._detectors.characteristic.record import CharacteristicGrid as CharacteristicGrid
    from csqpt_torch._detectors.custom import CustomCounts as CustomCounts
    from csqpt_torch._detectors.custom import CustomDetector as CustomDetector
    from csqpt_torch._detectors.grids.wigner import Wigner as Wigner
    from csqpt_torch._detectors.grids.wigner import WignerGrid as WignerGrid
    from csqpt_torch._detectors.photons.displaced import Counting as Counting
    from csqpt_torch._detectors.photons.displaced import Parity as Parity
    from csqpt_torch._detectors.photons.records import ParityCounts as ParityCounts
    from csqpt_torch._detectors.photons.records import PhotonCounts as PhotonCounts
    from csqpt_torch._detectors.photons.yes_no import YesNo as YesNo
    from csqpt_torch._detectors.photons.yes_no import YesNoCounts as YesNoCounts
    from csqpt_torch._detectors.povm import Povm as Povm
    from csqpt_torch._detectors.povm import PovmCounts as PovmCounts
    from csqpt_torch._detectors.quadratures.heterodyne import Heterodyne as Heterodyne
    from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneSamples as HeterodyneSamples
    from csqpt_torch._detectors.quadratures.homodyne import Homodyne as Homodyne
    from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram as HomodyneHistogram
    from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples as HomodyneSamples
    from csqpt_torch._detectors.uncertainty import Uncertainty as Uncertainty
    from csqpt_torch._experiment.experiment import Experiment as Experiment
    from csqpt_torch._experiment.probe import Probe as Probe
    from csqpt_torch._experiment.simulation import simulate as simulate
    from csqpt_torch._fit.entry import fit as fit
    from csqpt_torch._fit.external import assess as assess
    from csqpt_torch._fit.log_likelihood import LogLikelihood as LogLikelihood
    from csqpt_torch._fit.many import fit_many as fit_many
    from csqpt_torch._fit.model import ChoiModel as ChoiModel
    from csqpt_torch._inference.error_bars.bootstrap import bootstrap as bootstrap
    from csqpt_torch._inference.error_bars.bootstrap import error_budget as error_budget
    from csqpt_torch._inference.error_bars.profile import Profile as Profile
    from csqpt_torch._inference.fidelity import process_fidelity as process_fidelity
    from csqpt_torch._inference.fidelity import worst_case_root_fidelity as worst_case_root_fidelity
    from csqpt_torch._io.experiment.loading import load_experiment as load_experiment
    from csqpt_torch._io.experiment.saving.files import save_experiment as save_experiment
    from csqpt_torch._io.experiment.traces.weighing import weigh_traces as weigh_traces
    from csqpt_torch._io.exports.files import export_mat as export_mat
    from csqpt_torch._io.exports.files import export_transition_table as export_transition_table
    from csqpt_torch._io.exports.interop import from_qiskit as from_qiskit
    from csqpt_torch._io.exports.interop import from_qutip as from_qutip
    from csqpt_torch._io.exports.interop import to_qiskit as to_qiskit
    from csqpt_torch._io.exports.interop import to_qutip as to_qutip
    from csqpt_torch._models.entry import fit_model as fit_model
    from csqpt_torch._physics.process import Process as Process
    from csqpt_torch._physics.process import load_process as load_process
    from csqpt_torch._planning.plan import plan as plan
    from csqpt_torch._preprocess.sweeps.record import HomodyneSweep as HomodyneSweep
    from csqpt_torch._preprocess.traces.record import HomodyneTraces as HomodyneTraces
    from csqpt_torch._preprocess.traces.record import simulate_traces as simulate_traces
    from csqpt_torch._report.page import write_report as write_report
    from csqpt_torch._results.model_fit import ModelFit as ModelFit
    from csqpt_torch._results.model_fit import load_model as load_model
    from csqpt_torch._results.result import Result as Result
    from csqpt_torch._results.result import load_result as load_result
    from csqpt_torch._support.errors import InputError as InputError
    from csqpt_torch._support.errors import TomographyWarning as TomographyWarning
    from csqpt_torch._training.comparison import compare as compare


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOME_OF, *_MODULES, "__version__"])
