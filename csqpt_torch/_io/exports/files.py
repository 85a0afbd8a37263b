"""Processes in the formats of other programs."""

import csv
import io

from csqpt_torch._physics.fock import basis_labels
from csqpt_torch._physics.process import Process, checked_process
from csqpt_torch._support.storage import FORMAT_VERSION, PathLike, atomic_write, user_path


def export_mat(process: Process, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a MATLAB file with `choi`, `tensor`, `transition_table`, `dim_in`, `dim_out` and `modes`.

    In MATLAB, tensor(m+1, n+1, j+1, k+1) is ⟨j|𝓔(|m⟩⟨n|)|k⟩. `load_process` reads the file back.
    """
    import scipy.io

    arrays = {
        "choi": checked_process(process).choi.numpy(),
        "tensor": process.tensor().numpy(),
        "transition_table": process.transition_table().numpy(),
        **{name: float(getattr(process, name)) for name in ("dim_in", "dim_out", "modes")},
        "format_version": float(FORMAT_VERSION),
    }
    with atomic_write(user_path(path, "path"), overwrite=overwrite) as file:
        scipy.io.savemat(file, arrays, do_compression=True)


def export_transition_table(process: Process, path: PathLike, *, overwrite: bool = False) -> None:
    """Write P(m→k) as CSV, with a row for each input m and a column for each output k."""
    table = checked_process(process).transition_table().tolist()
    inputs = _labels(process.n_max_in, process.modes)
    outputs = _labels(process.n_max, process.modes)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["photons_in", *(f"out_{label}" for label in outputs)])
    writer.writerows([label, *row] for label, row in zip(inputs, table, strict=True))
    with atomic_write(user_path(path, "path"), overwrite=overwrite) as file:
        file.write(text.getvalue().encode())


def _labels(n_max: int, modes: int) -> list[str]:
    # "1,0" would be read as a number where the comma marks decimals.
    return [label.replace(",", "_") for label in basis_labels(n_max + 1, modes)]
