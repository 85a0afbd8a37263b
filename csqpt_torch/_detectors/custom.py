"""The base class for a detector that a user writes, and its record."""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from csqpt_torch._detectors.base import Detector, Shots
from csqpt_torch._detectors.calibration import DetectorParameter, Setup
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.discrete import CountTable, DiscreteDetector, pooled_if_alike
from csqpt_torch._detectors.imperfections import checked_efficiency
from csqpt_torch._detectors.parameters import EFFICIENCY, Efficiency
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.labels import Axis, is_transposed
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.foreign import operator_array
from csqpt_torch._physics.physical import physical_povm
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import count_array, finite_array

_FEWEST_LEVELS = 2  # that `povm` is asked for, since one level has no ladder operator
_FURTHER_LEVELS = 3  # `povm` is asked again with so many more, to see that its elements stay as they were
_CUTOFF_EFFECT = 1e-5  # by so much they may change, which admits the rounding of single precision


class CustomCounts(CountTable):
    """Counts for a `CustomDetector`: `counts[s, k]` is how often the outcome k was seen at `settings[s]`.

    A setting is a real or complex number, or a row of them. Rows with the same setting are added up, so the attributes
    `settings` and `counts` have one row for each distinct setting, in the order in which they first appear.
    """

    row_fields = ("settings", "counts")

    def __init__(self, settings: Any, counts: Any) -> None:
        given = _checked_settings(settings)
        if is_transposed(
            counts, "counts", Axis("setting", settings, ["settings"]), Axis("outcome", words=["outcomes"])
        ):
            counts = counts.T
        table = np.atleast_2d(count_array(counts, "counts"))
        if table.ndim != 2 or len(table) != len(given) or not table.size:
            raise InputError(
                f"counts must have the shape (settings, outcomes), got {table.shape} for {len(given)} setting(s). "
                "Give one row for each setting, and one column for each outcome."
            )
        row_of: dict[Any, int] = {}
        rows = [row_of.setdefault(_argument(setting), len(row_of)) for setting in given]
        self.settings = np.array(list(row_of))
        self.counts = np.zeros((len(row_of), table.shape[1]))
        np.add.at(self.counts, rows, table)

    def setting_names(self) -> list[str]:
        return [f"setting {_in_words(_argument(setting))}" for setting in self.settings]


class _OwnEfficiency(Efficiency):
    """The field `efficiency` of a user's class. It may have a prior. A diagnosis leaves it alone."""

    def belongs_to(self, detector: Detector) -> bool:
        return _has_efficiency_field(type(detector))

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return []


class CustomDetector(DiscreteDetector):
    """A detector of one mode, with a finite number of outcomes. Derive a class from it, and write `povm`.

    If the class is a dataclass with a field `efficiency`, that may be given an `Uncertainty`.

    >>> class Click(CustomDetector):
    ...     def povm(self, setting, dim):  # the setting is the transmission of a filter
    ...         dark = np.diag((1 - setting) ** np.arange(dim))
    ...         return [dark, np.eye(dim) - dark]
    >>> from csqpt_torch import simulate
    >>> experiment = simulate("identity", [1.0], detector=Click(), settings=[0.5], samples=1000, noiseless=True)
    >>> experiment.probes[0].data.counts.round()
    array([[607., 393.]])
    """

    kind: ClassVar[str] = "custom"
    record_types: ClassVar[tuple[type[Record], ...]] = (CustomCounts,)
    setting: ClassVar[str | None] = "settings"
    traits: ClassVar[Traits] = Traits("a custom detector", COUNTS, (_OwnEfficiency(**vars(EFFICIENCY)),))

    @abstractmethod
    def povm(self, setting: Any, dim: int) -> Any:
        """The elements ⟨m|Πₖ|n⟩ for m, n < `dim`, with the shape (outcomes, dim, dim).

        They are those of the whole Fock space, cropped. The number of outcomes is the same for every setting and every
        `dim`. `setting` is a float, or a complex if it has an imaginary part, or a tuple of those for a row.
        """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        _refuse_taken_names(cls, [*vars(cls), *inspect.get_annotations(cls)])

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_taken_names(type(self), [name])
        super().__setattr__(name, value)

    def stated_efficiencies(self, modes: int) -> np.ndarray:
        if not _has_efficiency_field(type(self)):
            return np.ones(modes)
        name = f"The efficiency of {type(self).__name__}"
        return np.full(modes, checked_efficiency(getattr(self, EFFICIENCY.name), name))

    def dark_shares(self, modes: int) -> np.ndarray:
        """Any noise is in the POVM already, whatever the user's fields are called."""
        return np.zeros(modes)

    def check(self, record: CustomCounts) -> None:
        self.stated_efficiencies(1)
        self.elements(record, _FEWEST_LEVELS)

    def elements(self, record: CustomCounts, dim: int) -> np.ndarray:
        povms = _povms(self, record.settings, dim)
        if povms.shape[1] != record.counts.shape[1]:
            raise InputError(
                f"{type(self).__name__}.povm has {povms.shape[1]} outcomes, but the counts have "
                f"{record.counts.shape[1]} columns. Give a column for every outcome, also for one that was never seen."
            )
        return (povms.real + povms.imag).reshape(*record.counts.shape, -1)

    def pooled(self, records: list[CustomCounts]) -> tuple[CountTable, np.ndarray] | None:
        return pooled_if_alike(records)

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        if shots.settings is None:
            raise InputError(f"{type(self).__name__} has no default settings. Give them, as in settings=[0, 0.5].")
        settings = _checked_settings(shots.settings)
        probabilities = np.einsum("skmn,nm->sk", _povms(self, settings, len(state)), state).real  # Tr[Πρ]
        return CustomCounts(settings, shots.counts(probabilities.clip(0)))


def _refuse_taken_names(detector_class: type, names: Iterable[str]) -> None:
    """A field such as `outcomes` would hide the method of that name, which the fit calls."""
    for name in names:
        if name not in ("povm", "traits") and not name.startswith("_") and hasattr(CustomDetector, name):
            raise InputError(f"{detector_class.__name__} has a member {name!r}, a name that the fit uses. Rename it.")


def _has_efficiency_field(detector_class: type) -> bool:
    """Whether `dataclasses.replace` can build the same detector with another efficiency."""
    constructor = next(base for base in detector_class.__mro__ if "__init__" in vars(base))
    if "__dataclass_fields__" not in vars(constructor):
        return False
    return any(field.name == EFFICIENCY.name and field.init for field in dataclasses.fields(constructor))


def _checked_settings(settings: Any) -> np.ndarray:
    numbers = np.atleast_1d(finite_array(settings, "settings", complex))
    if numbers.ndim > 2 or not numbers.size:
        raise InputError(f"settings must be a list of numbers, or of rows of numbers; got shape {numbers.shape}.")
    return numbers


def _argument(setting: np.ndarray) -> Any:
    """One entry of the settings, as `povm` receives it."""
    if setting.ndim:
        return tuple(map(_argument, setting))
    return complex(setting) if setting.imag else float(setting.real)


def _in_words(setting: Any) -> str:
    return f"({', '.join(map(_in_words, setting))})" if isinstance(setting, tuple) else f"{setting:.4g}"


def _povms(detector: CustomDetector, settings: np.ndarray, dim: int) -> np.ndarray:
    """The checked elements of every setting, shape (settings, outcomes, dim, dim)."""
    povms = [_checked_povm(detector, _argument(setting), max(dim, _FEWEST_LEVELS)) for setting in settings]
    outcomes = sorted({len(povm) for povm in povms})
    if len(outcomes) > 1:
        raise InputError(
            f"{type(detector).__name__}.povm has from {outcomes[0]} to {outcomes[-1]} outcomes, depending on the "
            "setting. Return as many for every setting, with a matrix of zeros for an outcome that cannot occur."
        )
    return np.stack(povms)[:, :, :dim, :dim]


def _checked_povm(detector: CustomDetector, setting: Any, dim: int) -> np.ndarray:
    """The elements of one setting, which must be physical, and must not depend on the cut-off.

    A displacement that is exponentiated on `dim` levels is unitary. So it gives a physical POVM, but the wrong one,
    and only a comparison of two cut-offs shows that.
    """
    call, elements = _called(detector, setting, dim)
    larger_call, larger = _called(detector, setting, dim + _FURTHER_LEVELS)
    if len(larger) != len(elements):
        raise InputError(
            f"{call} has {len(elements)} outcomes, and {larger_call} has {len(larger)}. Return as many at every "
            "cut-off, and let the last stand for all that are not told apart."
        )
    try:
        physical = physical_povm(elements[None])[0]
    except InputError as error:
        raise InputError(f"{call} is no POVM. {error}") from None
    change = np.abs(larger[:, :dim, :dim] - elements).max()
    if change > _CUTOFF_EFFECT:
        raise InputError(
            f"The elements depend on the cut-off: {call} differs by {change:.2g} from the same entries of "
            f"{larger_call}. Build the operators on many more levels than dim, and crop them at the very end."
        )
    return physical


def _called(detector: CustomDetector, setting: Any, dim: int) -> tuple[str, np.ndarray]:
    """The call of `povm` as messages name it, and what it returns as an array (outcomes, dim, dim)."""
    call = f"{type(detector).__name__}.povm({_in_words(setting)}, {dim})"
    returned = detector.povm(setting, dim)
    if returned is None:
        raise InputError(f"{call} returned None. Return a list with one matrix for each outcome.")
    elements, _ = operator_array(returned, call, 1)
    if elements.shape[1:] != (dim, dim) or not elements.size:
        raise InputError(
            f"{call} returned the shape {elements.shape}. Return one {dim} × {dim} matrix for each outcome, "
            "whatever dim is asked for. For matrices of a fixed size, use Povm."
        )
    return call, elements
