"""The commands and their flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
import os
from pathlib import Path
from typing import Any

from csqpt_torch._core.solvers import METHODS
from csqpt_torch._detectors import KINDS
from csqpt_torch._version import __version__

_PROCESS = (
    "a saved process, or names with parameters, such as attenuation:0.8,kerr:0.1 or photon-addition. "
    "An unknown name, such as help, is answered with the list of all"
)


def count(text: str) -> float:
    """A number that may be written as 1e5. Whole ones come back as integers."""
    value = float(text)
    return int(value) if value.is_integer() else value


def path(text: str) -> Path:
    """With ~ expanded, which Windows' shells never do, and others do not after --out=."""
    return Path(os.path.expanduser(text))


def dilution(text: str) -> float | str:
    """A number, or the name of a schedule."""
    return text if text.isalpha() else float(text)


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    top = argparse.ArgumentParser(
        prog="csqpt",
        description="Maximum-likelihood coherent-state quantum process tomography.",
        epilog="Exit status: 0 done; 2 bad input, or a file could not be written; "
        "3 not converged, with the best result saved; 128 + the signal when interrupted, with a checkpoint saved.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"csqpt-torch {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, reads_experiment: bool = False) -> argparse.ArgumentParser:
        # A flag that is not given is absent, so that each default is written once, in the library.
        sub = commands.add_parser(
            name, help=job, description=job, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        if reads_experiment:
            sub.add_argument("experiment", type=path, metavar="EXPERIMENT.toml", help="the experiment file")
        return sub

    demo = command("demo", "Simulate the paper's photon addition, fit it, log it and report it.")
    demo.add_argument("--out", type=path, metavar="DIR", help="folder for the result (default: a new one, demo)")
    _data_flags(demo)
    _fit_flags(demo)

    simulate = command("simulate", "Write an experiment file and data files that fit reads.")
    simulate.add_argument("process", metavar="PROCESS", help=_PROCESS)
    simulate.add_argument("--out", type=path, metavar="DIR", required=True, help="folder for the files")
    _data_flags(simulate)
    _simulate_flags(simulate)

    fit = command("fit", "Reconstruct a process.", reads_experiment=True)
    fit.add_argument("--out", type=path, metavar="DIR", required=True, help="folder for the result")
    fit.add_argument(
        "--model",
        metavar="PROCESS",
        help="also fit and test named processes, with free for each unknown: attenuation:free,kerr:free",
    )
    _fit_flags(fit)

    compare = command("compare", "Run several solvers on the same data, side by side.", reads_experiment=True)
    add = compare.add_argument
    add("--methods", nargs="+", metavar="NAME", default=tuple(METHODS), help=f"of {', '.join(METHODS)} (default: all)")
    add("--max-seconds", type=float, metavar="S", default=30.0, help="time for each solver (default 30)")
    add("--out", type=path, metavar="DIR", help="folder for the plot (default: with the logs, or a new one, compare)")
    _model_flags(compare)
    _place_flags(compare)

    command("inspect", "Show how each file was understood, without fitting.", reads_experiment=True)

    add = command("plan", "Recommend probes and sample counts.").add_argument
    add("--photons", type=int, metavar="N", default=3, help="highest input photon number that matters (default 3)")
    add("--efficiency", type=float, metavar="ETA", help="of the detector (default 1)")
    add("--samples", type=count, metavar="N", help="budget over all probes (default 400000)")
    add("--process", metavar="PROCESS", help=f"what you expect (default attenuation:0.9): {_PROCESS}")
    add("--phase-invariant", action=argparse.BooleanOptionalAction, help="whether the fit will assume it")
    add("--runs", type=int, metavar="N", help="simulated experiments behind the expected errors (default 3)")
    add("--seed", type=int, metavar="N", help="of those experiments (default 0)")
    return top


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given."""
    return {name: getattr(options, name) for name in names if hasattr(options, name)}


def _data_flags(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("simulated data").add_argument
    add("--samples", type=count, metavar="N", help="for each probe (default 100000)")
    add("--efficiency", type=float, nargs="+", metavar="ETA", help="of the detector, or of each mode's (default 1)")
    add("--seed", type=int, metavar="N", help="default 0")


def _simulate_flags(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument
    add(
        "--probes",
        nargs="+",
        metavar="ALPHA",
        help="amplitudes such as 0.5 or 0.3+0.1j, or pairs such as 0.5,0.3j for two modes. Put one that starts with "
        "a minus in brackets: '(-0.5j)'. Default: the paper's four, or a set that suits the process",
    )
    add("--detector", choices=tuple(KINDS), default="homodyne")
    add("--added-noise", type=float, metavar="N", help="heterodyne: the amplifier's noise in photons")
    add("--readout-error", type=float, nargs="+", metavar="P", help="parity, yes-no: one rate, or one for each outcome")
    add("--photons", type=int, nargs="+", metavar="N", help="yes-no: the numbers asked about (default 0 1 2)")
    add("--single-shots", action="store_true", help="parity, yes-no: write a row for each shot")
    add("--trace-points", type=int, metavar="N", help="homodyne: write raw traces of N points, and their temporal mode")
    add("--saturation", type=int, metavar="N", help="counting: the top bin; 1 is a click detector")
    add("--noise", type=float, metavar="SIGMA", help="wigner: of one value (default: that of --samples shots a grid)")
    add("--full-scale", type=float, metavar="VALUE", help="wigner: what even parity reads (default 2/pi)")
    add("--phase-noise", type=float, nargs="+", metavar="RAD", help="rms jitter of the phase, or of each mode's")
    add("--dark-noise", type=float, nargs="+", metavar="SHARE", help="electronic noise, over the vacuum's variance")
    add("--scan", dest="phases", action="store_const", const="scan", help="homodyne: a sweep with no recorded phase")
    add("--reference-beam", action="store_true", help="with --scan: also record the unprocessed probe")
    add("--noiseless", action="store_true", help="exact marginals in place of samples")
    add("--overwrite", action="store_true", help="replace files in the folder")


def _model_flags(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("the model").add_argument
    add("--n-max", type=int, metavar="N", help="photon-number cut-off of each mode (default: chosen from the data)")
    add("--n-max-in", type=int, metavar="N", help="another cut-off for the input; 0 with one probe: state tomography")
    add("--keep", type=int, metavar="N", help="the paper's second cut-off, applied after the fit")
    add("--phase-invariant", action="store_true", help="impose phase invariance")
    add("--tolerance", type=float, metavar="NATS", help="stop when the certified gap is below this (default 0.1)")
    add("--exact", action="store_true", help="use every sample unbinned")
    add("--rescale", type=float, metavar="FACTOR", help="the paper's factor on small success rates (default 1)")
    add("--dilution", type=dilution, metavar="MU", help="for rer-plain: a number (default 1), optimal or adaptive")
    add("--max-iterations", type=count, metavar="N", help="give up after this many solver steps")
    add("--target", metavar="PROCESS", help=f"for fidelities: {_PROCESS}")


def _figure_flags(sub: argparse.ArgumentParser) -> None:
    ways = "Each takes a name, a file, or numbers such as 0.6,0.8j with semicolons between rows."
    add = sub.add_argument_group("figures of a gate or a state", ways).add_argument
    add("--code", help="for gate fidelity and leakage: fock, binomial, cat:ALPHA, dual-rail, or one code word a row")
    add("--gate", help="on that code: identity (default), X, Y, Z, H, S, Sdg, T, Tdg, SX, rx:RAD, ry:RAD, rz:RAD, ...")
    add(
        "--input-state",
        metavar="STATE",
        help="describe the output for this input: fock:N, coherent:ALPHA, even-cat:ALPHA, odd-cat:ALPHA, squeezed:R",
    )
    add("--target-state", metavar="STATE", help="for the fidelity of that output, or of the state of state tomography")


def _place_flags(sub: argparse.ArgumentParser) -> Any:
    group = sub.add_argument_group("where it runs and writes")
    add = group.add_argument
    add("--device", default="cpu", help="cpu (default), cuda or cuda:1")
    add("--logdir", type=path, metavar="DIR", default=Path("logs"), help="for TensorBoard logs (default logs)")
    add("--log-every", type=count, metavar="N", help="solver steps between entries in the logs (default: growing)")
    add("--no-log", action="store_true", default=False, help="write no TensorBoard logs")
    add("--overwrite", action="store_true", default=False, help="replace what an earlier run wrote to the folder")
    return group


def _fit_flags(sub: argparse.ArgumentParser) -> None:
    _model_flags(sub)
    add = sub.add_argument
    add("--method", metavar="NAME", help=f"{', '.join(METHODS)} (default auto; the demo uses rer)")
    add(
        "--intervals",
        action=argparse.BooleanOptionalAction,
        help="find all 95%% intervals (default: as many as about half a minute buys)",
    )
    add("--trusted-width", type=float, metavar="W", help="widest interval in a trusted row (default 0.2)")
    _figure_flags(sub)
    add = _place_flags(sub).add_argument
    add("--devices", type=int, metavar="N", default=1, help="share the data between N processes or GPUs")
    add("--resume", action="store_true", default=False, help="continue from the checkpoint in the folder")
    add("--checkpoint-every", type=float, metavar="S", default=10.0, help="seconds between checkpoints (default 10)")
