"""A user's script as an experiment file, and a printed remedy pasted into that."""

import re

import numpy as np

import csqpt_torch as cq

HEADERS = {"homodyne": "phase,quadrature", "heterodyne": "re,im", "parity": "re,im,even,odd"}
HEADERS["counting"] = "re,im,photons,count"


def toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return f'"{value}"' if isinstance(value, str | complex) else str(value)


class Files:
    """The tables of the experiment file hold their values as text. All probes must have the same conventions."""

    def __init__(self, script, folder):
        self.folder = folder
        shared = {key: value for key, value in script.records[0].items() if key != "drift"}
        self.detector = {key: toml(value) for key, value in {"kind": script.kind, **script.detector, **shared}.items()}
        self.probes = []
        for index, (columns, record, probe) in enumerate(
            zip(script.columns, script.records, script.probes, strict=True)
        ):
            keys = {**probe, "file": self.written(f"probe{index}.csv", columns, HEADERS[script.kind])}
            keys.update({"drift": record["drift"]} if "drift" in record else {})
            self.probes.append({key: toml(value) for key, value in keys.items()})

    def written(self, name, columns, header):
        if columns[0].ndim == 2:
            header = "phase1,phase2,quadrature1,quadrature2"
        parts = [part for each in columns for part in ((each.real, each.imag) if np.iscomplexobj(each) else (each,))]
        np.savetxt(self.folder / name, np.column_stack(parts), "%.12g", ",", header=header, comments="")
        return name

    def paste(self, remedy):
        lines = re.findall(r"`(\w+) = ([^`]*)` in (\[detector\]|each \[\[probe\]\]|\[\[probe\]\] \d+)", remedy)
        assert lines and 2 * len(lines) == remedy.count("`"), remedy
        for key, value, place in lines:
            tables = [self.detector] if place == "[detector]" else self.probes
            for table in [tables[int(place.split()[1]) - 1]] if place[-1].isdigit() else tables:
                table[key] = value
        if replaced := re.search(r"in place of (\w+_file)", remedy):
            del self.detector[replaced[1]]
        return self

    def experiment(self):
        tables = [("[detector]", self.detector), *(("[[probe]]", probe) for probe in self.probes)]
        lines = [line for title, keys in tables for line in (title, *(f"{k} = {v}" for k, v in keys.items()))]
        (self.folder / "experiment.toml").write_text("\n".join(lines))
        return cq.load_experiment(self.folder)


def assert_alike(found, expected, tolerance):
    """The same detector, probes and data."""
    for key, value in expected.detector.keywords().items():
        assert found.detector.keywords()[key] == value or np.allclose(
            found.detector.keywords()[key], value, 0, tolerance
        )
    for first, second in zip(found.probes, expected.probes, strict=True):
        np.testing.assert_allclose(first.alpha, second.alpha, rtol=0, atol=tolerance)
        np.testing.assert_allclose(first.trials or 0, second.trials or 0, rtol=0, atol=1)
        for name in {"phase", "quadrature", "beta", "displacement", "counts"} & vars(second.data).keys():
            np.testing.assert_allclose(vars(first.data)[name], vars(second.data)[name], tolerance, tolerance)
