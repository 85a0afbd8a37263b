"""Maximum-likelihood coherent-state quantum process tomography.

The names below, with the modules `channels`, `plots` and `training`, are the public interface. They load on
first use, so that importing the package and `csqpt --help` are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from csqpt_torch._version import __version__ as __version__

_HOMES = {
    "_errors": ("InputError", "TomographyWarning"),
    "_physics.process": ("Process", "load_process"),
    "_detectors.homodyne": ("Homodyne",),
    "_detectors.homodyne_records": ("HomodyneHistogram", "HomodyneSamples"),
    "_detectors.heterodyne": ("Heterodyne", "HeterodyneSamples"),
    "_detectors.displaced": ("Counting", "Parity", "ParityCounts", "PhotonCounts"),
    "_detectors.povm": ("Povm", "PovmCounts"),
    "_data.probe": ("Probe",),
    "_data.experiment": ("Experiment",),
    "_data.simulation": ("simulate",),
}
_MODULES = ("channels", "plots", "training")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOME_OF, *_MODULES, "__version__"])
