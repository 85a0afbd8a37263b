import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import csqpt_torch as cq
from csqpt_torch._cli.arguments import parser
from csqpt_torch._core.diagnostics import Diagnostics
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.discrete import CountTable, DiscreteDetector
from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.grids.record import Grid
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._detectors.photons.displaced import BinaryDetector, DisplacedDetector, UniformDetector
from csqpt_torch._detectors.photons.records import DisplacedTable
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._fit.settings import Settings
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._inference.error_bars.budget import Budget
from csqpt_torch._inference.error_bars.figures.gate import GateFigures
from csqpt_torch._inference.error_bars.figures.state import StateFigures
from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._inference.error_bars.table import TableIntervals
from csqpt_torch._planning.plan import Design, Plan
from csqpt_torch._preprocess.sweeps.origin import SweepSummary
from csqpt_torch._preprocess.traces.mode import TemporalMode
from csqpt_torch._results.fields import Fidelity, FitFields
from csqpt_torch._results.model_fields import Departure, Remedy
from csqpt_torch._support.notices import Warned

RETURNED = (
    Budget,
    Departure,
    Design,
    Diagnostics,
    Explanation,
    Fidelity,
    GateFigures,
    Interval,
    Plan,
    Remedy,
    Residual,
    StateFigures,
    SweepSummary,
    TableIntervals,
    TemporalMode,
)
# They serve the fit, and are not public.
SEAMS = (
    BinaryDetector,
    Detector,
    DiscreteDetector,
    DisplacedDetector,
    DisplacedTable,
    Grid,
    GridDetector,
    Record,
    Samples,
    CountTable,
    UniformDetector,
)


def describe(name, value):
    """A line for the name, and one for each of its arguments and members."""
    yield name
    if isinstance(value, type):
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        fields += getattr(value, "_fields", ())
        yield from (f"{name}.{field}" for field in fields)
        members = {**vars(Warned), **vars(FitFields), **vars(value)} if value is cq.Result else vars(value)
        if issubclass(value, Grid):
            members = {**members, "events": Grid.events}
        for member, item in members.items():
            hook = any(
                hasattr(base, member) or member in getattr(base, "__annotations__", ())
                for base in value.__mro__
                if base.__module__.startswith(("torch", "light"))
                or (base in SEAMS and member not in ("events", "kind"))
            )
            if not (member.startswith("_") or hook or member in (*fields, "traits")):
                yield from describe(f"{name}.{member}", getattr(item, "__func__", item))
        if value in (*RETURNED, cq.Result, cq.ModelFit, cq.channels.Channel) or issubclass(value, Exception):
            return
    if callable(value):
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name not in ("self", "cls")]
        for position, each in enumerate(parameters):
            place = "keyword" if each.kind >= each.KEYWORD_ONLY else position
            yield f"{name}({place}: {each.name}{'' if each.default is each.empty else f' = {each.default!r}'})"


def surface():
    for prefix, module in (("", cq), ("channels.", cq.channels), ("plots.", cq.plots), ("training.", cq.training)):
        for name in module.__all__:
            yield from describe(prefix + name, getattr(module, name))
    for value in RETURNED:
        yield from describe(f"returned {value.__name__}", value)
    commands = parser()._subparsers._group_actions[0].choices  # noqa: SLF001 (argparse has no public way to list these)
    for command, sub in commands.items():
        yield from (f"csqpt {command} {flag}" for action in sub._actions for flag in action.option_strings)  # noqa: SLF001


def test_the_surface_is_the_pinned_one():
    assert set(surface()) == set((Path(__file__).parent / "surface.txt").read_text(encoding="utf-8").splitlines())


def test_fit_and_the_module_have_the_same_settings_and_defaults():
    direct = {p.name: p.default for p in inspect.signature(cq.fit).parameters.values()}
    del direct["device"], direct["experiment"]
    assert direct == vars(Settings(n_max=None, n_max_in=None))


def test_help_loads_no_torch_and_fit_no_lightning_and_writes_nothing(tmp_path):
    script = """if True:
        import contextlib, sys
        from csqpt_torch._cli.main import main
        with contextlib.suppress(SystemExit):
            main(["fit", "--help"])
        assert not {"torch", "numpy"} & {*sys.modules}
        import csqpt_torch as cq
        assert cq.fit(cq.simulate("identity", [0, 0.2], samples=50), phase_invariant=True).converged
        assert not {"lightning", "matplotlib", "tensorboard"} & {*sys.modules}
    """
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and "--phase-invariant" in run.stdout, run.stderr
    assert not list(tmp_path.iterdir())
