"""Experiment files for the outside data sets, which are kept beside the repository."""

from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
TELEPORTER_KETS = {
    "Canonical_H": "[1, 0]",
    "Canonical_V": "[0, 1]",
    "Diagonal_Plus": "[1, 1]",
    "Diagonal_Minus": "[1, -1]",
    "Circular_Plus": '[1, "0+1j"]',
    "Circular_Minus": '[1, "0-1j"]',
}

needs_outside_data = pytest.mark.skipif(not DATA.is_dir(), reason="the outside data are not in ../shared/data")


def teleporter_toml(folder, efficiency):
    """Six measured qubit states, in the order of TELEPORTER_KETS."""
    text = f"[detector]\nefficiency = {efficiency}\nphase_sign = -1\n"
    for state, ket in TELEPORTER_KETS.items():
        text += f"\n[[probe]]\nket = {ket}\nfile = '{DATA.as_posix()}/teleporter/quadratures/Data_{state}.txt'\n"
    return _written(Path(folder) / "teleporter.toml", text)


def loss_toml(folder):
    """Loss with transmission 0.4, simulated by another program."""
    text = "[detector]\nvacuum_variance = 0.25\n"
    for probe in sorted(path.as_posix() for path in (DATA / "loss-0.4").glob("cs-*")):
        text += f"\n[[probe]]\nrho_file = '{probe}/rho.npy'\n"
        text += f"files = '{probe}/X-theta-{{phase}}.npy'\nphase_file = '{probe}/phases.npy'\n"
    return _written(Path(folder) / "loss.toml", text)


def _written(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path
