"""The descriptions in a stored result and a stored model, from any release to today's."""

from typing import Any

from csqpt_torch._support.storage import FORMAT_VERSION, PathLike, check_version

MODEL_FORMAT = 2  # of the description. The archive around it is that of a process, with its own version.


def migrated_summary(summary: dict[str, Any], source: PathLike) -> dict[str, Any]:
    """The content of summary.json. Keys have only been added, which an earlier release passes over: it is format 1."""
    check_version(summary.get("format_version"), FORMAT_VERSION, source)
    lists = ("roles", "unreferenced_probes", "unfinished", "sweeps", "diagnosis", "warning_codes")
    return {**{name: [] for name in lists}, **dict.fromkeys(("gate", "output", "calibration_fingerprint")), **summary}


def migrated_model(description: dict[str, Any], source: PathLike) -> dict[str, Any]:
    """The fields of a `ModelFit`. Version 1 had no codes for its warnings."""
    check_version(description.get("format_version"), MODEL_FORMAT, source)
    return {"warning_codes": []} | {name: value for name, value in description.items() if name != "format_version"}
