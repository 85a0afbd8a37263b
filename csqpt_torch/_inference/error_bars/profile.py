"""Error bars on a result: profile-likelihood intervals."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from csqpt_torch._core.certificate import physical_bound
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._inference.error_bars.bounds.solver import ProfileSolver
from csqpt_torch._inference.error_bars.budget import Budget, budgets, squares_by_source, strain_warnings
from csqpt_torch._inference.error_bars.figures import checks as cut_short
from csqpt_torch._inference.error_bars.figures.checks import code_warnings, input_warnings, phase_warnings, visits
from csqpt_torch._inference.error_bars.figures.gate import Code
from csqpt_torch._inference.error_bars.figures.means import BoundedMeans, Means, Observable
from csqpt_torch._inference.error_bars.figures.state import StateFigures, state_figures
from csqpt_torch._inference.error_bars.fitted import FitResult, likelihood_behind
from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._inference.error_bars.unreferenced import check_weights
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.fock import photon_numbers, resize
from csqpt_torch._physics.foreign import choi_array
from csqpt_torch._physics.process import choi_of_kraus
from csqpt_torch._support.errors import InputError, TomographyWarning
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.progress import Progress
from csqpt_torch._support.validate import flag, one_of, real_number, whole_number

_ONE_KRAUS = 1e-7  # a second Kraus operator that is smaller than this, beside the first, is rounding
_ROUNDING = 1e-9  # of the range of a figure: a physical bound that is nearer 0 is 0
_explaining_shortage = explaining_shortage("in the intervals", "Lower the cut-off, or use bootstrap.")


class Profile:
    """Profile-likelihood intervals for linear functions of the process that `result` fitted to `experiment`.

    An interval holds the values of all processes whose log-likelihood is within half a χ² quantile of the maximum.
    Its degrees of freedom are calibrated: 1.5 for each input that the function involves, and with no symmetry or two
    modes, more at an end that faces the pure processes. Whatever uncertainty the experiment declares for its
    calibration is included, and each interval has a `budget`.
    Indices count basis states, which for one mode are photon numbers.

    >>> from csqpt_torch import fit, simulate
    >>> experiment = simulate("attenuation:0.5", [0, 0.2, 0.4], samples=5000)
    >>> profile = Profile(experiment, fit(experiment, n_max=4, phase_invariant=True))
    >>> one, four = profile.transition(1, 1), profile.transition(4, 4)
    >>> one.lower < 0.5 < one.upper, round(four.upper - four.lower)
    (True, 1)
    """

    @_explaining_shortage
    def __init__(
        self, experiment: Experiment, result: FitResult, *, confidence: float = 0.95, device: str | torch.device = "cpu"
    ) -> None:
        confidence = real_number(confidence, "confidence", 0.5, 1 - 1e-9)
        # Copies, so that later changes to the two reach neither this profile nor a pickle of it.
        experiment, result = copy.deepcopy((experiment, result))
        self._arguments = {"experiment": experiment, "result": result, "confidence": confidence, "device": device}
        with Progress("preparing the profile"):
            likelihood = likelihood_behind(experiment, result, device)
            self._solver = ProfileSolver(Threshold(likelihood, experiment.detector, confidence))
        self._experiment, self._result, self._process = experiment, result, result.uncropped
        self._width = result.settings["trusted_width"]
        for message in strain_warnings(self._solver.likelihood, self._solver.search.theta.cpu().numpy()):
            warnings.warn(message, TomographyWarning, stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        """The solver's tables are large and tied to a device, so a copy builds its own."""
        return self._arguments

    def __setstate__(self, state: dict[str, Any]) -> None:
        Profile.__init__(self, **state)

    def transition(self, m: int, k: int) -> Interval:
        """P(m→k)."""
        return self.element(m, m, k, k)

    def element(self, m: int, n: int, j: int, k: int, *, part: str = "real") -> Interval:
        """The "real" or "imag" part of ⟨j|𝓔(|m⟩⟨n|)|k⟩."""
        dim_in, dim_out = self._process.dim_in, self._process.dim_out
        m, n = (whole_number(index, "An input index", 0, dim_in - 1) for index in (m, n))
        j, k = (whole_number(index, "An output index", 0, dim_out - 1) for index in (j, k))
        weights = np.zeros(self._process.choi.shape, dtype=complex)
        is_real = one_of(part, "part", ("real", "imag")) == "real"
        weights[n * dim_out + k, m * dim_out + j] = 1 if is_real else -1j  # Im z = Re(−iz)
        return self.linear(weights)

    def overlap(self, state: Any, ket: Any) -> Interval:
        """⟨ket|𝓔(state)|ket⟩, which includes the probability of success. Either may be a name, such as "fock:1"."""
        process = self._process
        rho = density(state, "state", process.modes)
        process.apply(rho)  # refuses a state that does not suit the process
        projector = density(ket, "ket", process.modes, "ket")
        _announce(cut_short.target_warnings(projector, process))
        rho = resize(rho, process.n_max_in + 1, process.modes, (0, 1))
        return self.linear(np.kron(rho.T, resize(projector, process.n_max + 1, process.modes, (0, 1))))

    def process_overlap(self, target: ProcessLike, *, n_max_in: int) -> Interval:
        """Tr[TE] / (Tr T)² for a target T with one Kraus operator, over inputs with up to `n_max_in` photons.

        For a process that always succeeds and a unitary target, this is the squared process fidelity.
        """
        process, modes = self._process, self._process.modes
        most = whole_number(n_max_in, "n_max_in", 0, process.n_max_in)
        is_counted = photon_numbers(most + 1, modes).sum(axis=0) <= most
        kraus = as_channel(target).action.kraus(most + 1, modes) * is_counted
        if np.linalg.matrix_rank(kraus.reshape(len(kraus), -1), tol=_ONE_KRAUS * np.abs(kraus).max()) != 1:
            raise InputError("The target must have one Kraus operator. For any other, bootstrap process_fidelity.")
        trace = (np.abs(kraus) ** 2).sum()  # Tr T
        kraus = resize(kraus, process.n_max + 1, modes, (1,))
        _announce(cut_short.overlap_warnings(1 - (np.abs(kraus) ** 2).sum() / trace, process))
        kraus = resize(kraus, process.n_max_in + 1, modes, (2,))
        return self.linear(choi_of_kraus(kraus) / trace**2)

    def gate_fidelity(self, code_words: Any, gate: Any, *, given_success: bool = False) -> Interval:
        """The mean of ⟨Uψ|𝓔(ψ)|Uψ⟩ over all pure ψ in the span of the code words. What leaks counts against it.

        Args:
            code_words: Orthonormal kets, or a name, as for `Process.restrict`.
            gate: The matrix U in the basis of the code words, or a name such as "H" or "rz:0.3".
            given_success: For a heralded process, divide by the mean probability of success.
        """
        code = Code(code_words, self._process)
        return self._on_code(code, code.fidelity(gate), given_success)

    def leakage(self, code_words: Any, *, given_success: bool = False) -> Interval:
        """The mean probability of an output outside that span. A heralded process's failures are no outputs."""
        code = Code(code_words, self._process)
        return self._on_code(code, code.leakage(), given_success)

    @_explaining_shortage
    def output(self, state: Any = "vacuum", *, target: Any = None) -> StateFigures:
        """The photon numbers, purity and W(0, 0) of the output for this input, and its fidelity to a `target` state.

        Each state is a ket, a density matrix, or a name such as "fock:1". State tomography needs no `state`.
        A heralded process's output is taken given success.
        """
        process = self._process
        rho = within_cutoff(density(state, "state", process.modes), "The state", process.n_max_in, process.modes)
        with self._means() as means:
            figures = state_figures(means, rho, target, heralded=self._solver.layout.heralded)
        notices = input_warnings(self._visits(rho), figures.spread, self._width) if process.dim_in > 1 else []
        if target is not None:
            notices += phase_warnings(self._experiment, target)
            notices += cut_short.target_warnings(density(target, "The target state", process.modes), process)
        if figures.success:
            notices += cut_short.success_warnings(figures.success.upper, self._solver.likelihood.ceiling)
        _announce(notices, means.loose)
        return figures

    @_explaining_shortage
    def _on_code(self, code: Code, observable: Observable, given_success: bool) -> Interval:
        check_weights(self._experiment, self._result, observable.weights)
        heralded = self._solver.layout.heralded
        with self._means() as means:
            given = code.success(means) if flag(given_success, "given_success") and heralded else None
            (interval,) = means.of([observable], given)
        spread = interval.upper - interval.lower
        if heralded and not given:
            spread /= Means(self._process).success(code.mean_input).interval.estimate
        notices = code_warnings(self._visits(code.mean_input), spread, self._width)
        notices += cut_short.leakage_warnings(self._experiment, code, self._process)
        notices += cut_short.success_warnings(
            (given.interval if given else interval).upper, self._solver.likelihood.ceiling
        )
        _announce(notices, means.loose)
        return interval

    @contextlib.contextmanager
    def _means(self) -> Iterator[BoundedMeans]:
        """Under a progress bar."""
        with Progress("profile", "bounds") as progress:
            yield BoundedMeans(self._process, self._solver, progress.show)

    def _visits(self, rho: np.ndarray) -> float:
        return visits(self._experiment, self._process, rho, self._solver.layout.phase_invariant)

    @_explaining_shortage
    def linear(self, weights: Any) -> Interval:
        """Re Tr[weights · choi], for a matrix of the size of `result.uncropped.choi`."""
        process, choi = self._process, self._process.choi.numpy()
        matrix, _ = choi_array(weights, "weights", process.dim_in, process.dim_out, process.modes)
        matrix = (matrix + matrix.conj().T) / 2
        solver = self._solver
        check_weights(self._experiment, self._result, matrix)
        blocks = solver.layout.from_dense(solver.layout.tensor(matrix * solver.likelihood.ceiling, torch.complex128))
        both = torch.stack([-blocks, blocks])  # a lower bound is minus an upper bound on −C
        below, most = physical_bound(solver.layout, both).tolist()
        if solver.threshold.holds_for_elements:
            interval, loose = self._plain_interval(both, float(np.vdot(matrix, choi).real))
        else:
            with self._means() as means:
                (interval,), loose = means.of([Observable(matrix, 0.0 - below, most)]), means.loose
        ends = ((-interval.lower, below), (interval.upper, most))
        is_capped = any(end > cut_short.AT_CAP * cap > _ROUNDING * (below + most) for end, cap in ends)
        _announce(cut_short.cap_warnings(solver.likelihood.ceiling, "this interval") if is_capped else [], loose)
        return interval

    def _plain_interval(self, both: torch.Tensor, estimate: float) -> tuple[Interval, int]:
        """From the bounds on −C and C, with no allowance for nearly pure outputs; and how many did not settle."""
        solver = self._solver
        with Progress("profile", "bounds") as progress:
            found = solver.highest(both, watch=progress.show)
        below, upper = found.values.tolist()
        interval = Interval(min(0.0 - below, estimate), estimate, max(upper, estimate))
        squares = squares_by_source(solver.likelihood, found.distances.cpu().numpy(), found.shares.cpu().numpy())
        interval.budget = Budget(*budgets(np.array(interval.upper - interval.lower), squares.sum(axis=0)).tolist())
        return interval, found.loose


def _announce(notices: list[str], loose: int = 0) -> None:
    if loose:
        warn_caller(Notice("unsettled", "A bound did not settle. The interval may be wider than it need be."))
    for notice in notices:
        warn_caller(notice)
