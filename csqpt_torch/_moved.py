"""Where the classes of earlier releases are now. A pickle, or `torch.save`, names each by the module that held it."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module that is gone: the classes that it held, each with its module of today.
_MOVED = {
    "_analysis.fit_test": {"Residual": "_analysis.goodness.p_value"},
    "_analysis.interval_table": {"TableIntervals": "_error_bars.table"},
    "_detectors.displaced": {
        "Counting": "_detectors.photons.displaced",
        "Parity": "_detectors.photons.displaced",
        "ParityCounts": "_detectors.photons.records",
        "PhotonCounts": "_detectors.photons.records",
    },
    "_detectors.heterodyne": {
        "Heterodyne": "_detectors.quadratures.heterodyne",
        "HeterodyneGrid": "_detectors.quadratures.heterodyne",
        "HeterodyneSamples": "_detectors.quadratures.heterodyne",
    },
    "_detectors.homodyne": {"Homodyne": "_detectors.quadratures.homodyne"},
    "_detectors.homodyne_records": {
        "HomodyneHistogram": "_detectors.quadratures.homodyne_records",
        "HomodyneSamples": "_detectors.quadratures.homodyne_records",
    },
    "_estimation.model": {"ChoiModel": "_fit.model"},
    "_fit.planning": {"Design": "_planning.plan", "Plan": "_planning.plan"},
    "_fit.result": {"Fidelity": "_results.fields", "Result": "_results.result"},
    "_fit.uncertainty": {"Interval": "_error_bars.interval"},
    "_io.experiment_file": {"LoadedExperiment": "_io.experiment.loaded"},
}
_PREFIX = f"{__package__}."


class MovedModules:
    """An import hook that answers for those modules, and for no others."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty one will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED[module.__name__.removeprefix(_PREFIX)].items():
            setattr(module, name, getattr(importlib.import_module(_PREFIX + home), name))
