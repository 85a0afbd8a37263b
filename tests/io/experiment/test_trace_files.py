"""Files of traces, in every format and with phases by every way, against a weighted sum written out here."""

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from traces import Scope, coherent, gaussian

import csqpt_torch as cq

RNG = np.random.default_rng(0)
SCOPE = Scope(gaussian(16, width=0.12))
PHASE = np.linspace(0, 2 * np.pi, 90, endpoint=False).round(6)
TRACES, VACUUM = SCOPE.traces(coherent(PHASE, RNG), RNG).round(6), SCOPE.vacuum(1200, RNG).round(6)
NAMES = [f"t{k}" for k in range(16)]


def expected(traces=TRACES):
    vacuum = VACUUM @ SCOPE.mode
    return (traces @ SCOPE.mode - vacuum.mean()) / (2 * vacuum.var()) ** 0.5


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Chunks of a few traces, of which none is kept, so that small files take the way of large ones."""
    monkeypatch.chdir(tmp_path)
    for module in ("arrays", "reading"):
        monkeypatch.setattr(f"csqpt_torch._io.traces.{module}.CHUNK_VALUES", 700)
    monkeypatch.setattr("csqpt_torch._io.tables.text.reader._HEAD_CHARACTERS", 3000)
    monkeypatch.setattr("csqpt_torch._io.tables.text.reader._STRETCH_CHARACTERS", 1000)
    np.save("vacuum.npy", VACUUM)
    np.savetxt("mode.csv", 3 * SCOPE.mode)
    np.savetxt("phases.txt", PHASE)


def load(probe, detector='temporal_mode = "mode.csv"\nvacuum_file = "vacuum.npy"'):
    with open("e.toml", "w") as file:
        file.write(f'[detector]\n{detector}\n[[probe]]\nalpha = "0.6+0.3j"\n{probe}\n')
    return cq.load_experiment("e.toml")


def text(*columns, header=None):
    np.savetxt("a.csv", np.column_stack(columns), "%.10g", ",", header=",".join(header or ()), comments="")


def hdf5(attributes=(), userblock=b"", **arrays):
    with h5py.File("a.h5", "w", userblock_size=512 if userblock else None) as file:
        for name, array in arrays.items():
            file[name] = array
        file[name].attrs.update(attributes)
    with open("a.h5", "r+b") as raw:
        raw.write(userblock)


def workbook():
    book = openpyxl.Workbook()
    for row in [["phase", *NAMES], *np.column_stack([PHASE, TRACES]).tolist()]:
        book.active.append(row)
    book.save("a.xlsx")


def netcdf():
    with scipy.io.netcdf_file("a.nc", "w") as file:
        file.createDimension("pulse", 90)
        file.createDimension("time", 16)
        file.createVariable("phase", "d", ("pulse",))[:] = PHASE
        file.createVariable("signal", "d", ("pulse", "time"))[:] = TRACES


def records():
    array = np.zeros(90, [("phase", "f8"), ("trace", "f8", 16)])
    array["phase"], array["trace"] = PHASE, TRACES
    np.save("a.npy", array)


LISTED, TURNED = 'phase_file = "phases.txt"', 'phase_file = "phases.txt"\ntranspose = true'
FORMS = {
    "npy": (lambda: np.save("a.npy", TRACES), "a.npy", LISTED),
    "npy, by columns": (lambda: np.save("a.npy", np.asfortranarray(TRACES)), "a.npy", LISTED),
    "npy, turned": (lambda: np.save("a.npy", TRACES.T.copy()), "a.npy", TURNED),
    "npy, records": (records, "a.npy", ""),
    "npy, phase last": (lambda: np.save("a.npy", np.c_[TRACES, PHASE]), "a.npy", "columns = { phase = 17 }"),
    "npz": (lambda: np.savez_compressed("a.npz", theta=PHASE, t=np.arange(16), scope=TRACES), "a.npz", ""),
    "npz, turned": (lambda: np.savez("a.npz", x=TRACES.T.copy()), "a.npz", TURNED),
    "mat": (lambda: scipy.io.savemat("a.mat", {"run": {"phase": PHASE, "ch1": TRACES}}), "a.mat", ""),
    "mat 7.3": (lambda: hdf5(userblock=b"MATLAB 7.3", phase=PHASE[None], x=TRACES.T), "a.h5", ""),
    "hdf5": (lambda: hdf5(lo=PHASE, a=VACUUM, b=TRACES), "a.h5", "columns = { phase = 'lo', quadrature = 'b' }"),
    "hdf5, packed": (lambda: hdf5({"scale_factor": 0.5}, x=2 * TRACES), "a.h5", f"{LISTED}\napply_scale = true"),
    "netcdf": (netcdf, "a.nc", ""),
    "workbook": (workbook, "a.xlsx", ""),
    "text": (lambda: text(TRACES), "a.csv", LISTED),
    "text, turned": (lambda: text(np.arange(16) * 1e-9, TRACES.T), "a.csv", TURNED),
    "text, time axis": (lambda: text(np.vstack([np.arange(16) * 0.4, TRACES])), "a.csv", LISTED),
    "text, pandas": (lambda: text(np.arange(90), TRACES, header=["", *map(str, range(16))]), "a.csv", LISTED),
    "text, named": (
        lambda: text(RNG.random(90), np.degrees(PHASE), TRACES, header=["power", "phase (deg)", *NAMES]),
        "a.csv",
        "",
    ),
    "text, numbered": (lambda: text(np.arange(90), PHASE, TRACES), "a.csv", "columns = { phase = 2 }"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_quadratures(form):
    write, name, keys = FORMS[form]
    write()
    experiment = load(f'file = "{name}"\n{keys}')
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, expected(), atol=1e-8)
    np.testing.assert_allclose(experiment.probes[0].data.phase, PHASE, atol=1e-8)
    assert experiment.warnings == [] and experiment.uncertainty.vacuum_samples == 1200
    assert {name, "mode.csv", "vacuum.npy"} < {*experiment.sources}


def test_phases_in_names_a_mode_beside_its_times_and_millivolts():
    for degrees, part in zip((0, 60, 120), np.split(TRACES, 3), strict=True):
        with h5py.File(f"q_{degrees}deg.h5", "w") as file:
            file["x"] = 1000 * part
            file["x"].attrs["units"] = "mV"
    hdf5({"units": "V"}, x=VACUUM)
    text(np.arange(16) * 0.4, SCOPE.mode, header=["t (ns)", "f"])
    data = load('files = "q_{phase}deg.h5"', 'temporal_mode = "a.csv"\nvacuum_file = "a.h5"').probes[0].data
    np.testing.assert_allclose(data.quadrature, expected(), atol=1e-8)
    np.testing.assert_allclose(data.phase, np.radians([0, 60, 120]).repeat(30))


def test_files_and_python_agree_on_auto_with_dark_noise_and_a_reference_and_survive_saving():
    rng, scope = np.random.default_rng(1), Scope(SCOPE.mode, 1.0, 0.02)
    phase = rng.uniform(0, 2 * np.pi, 1500)
    light, bypassed = (scope.traces(coherent(phase, rng, alpha), rng) for alpha in (1j, 1.2))
    vacuum, dark = scope.vacuum(1500, rng), scope.dark(1100, rng)
    np.savez("a.npz", phase=phase, light=light, bypassed=bypassed)
    np.save("vacuum.npy", vacuum)
    np.save("dark.npy", dark)
    named = "{{ file = 'a.npz', columns = {{ quadrature = '{}' }} }}".format
    with open("e.toml", "w") as file:
        file.write('[detector]\ntemporal_mode = "auto"\nvacuum_file = "vacuum.npy"\ndark_file = "dark.npy"\n')
        file.write(
            f"[[probe]]\nfile = 'a.npz'\ncolumns = {{ quadrature = 'light' }}\nreference_file = {named('bypassed')}"
        )
    loaded = cq.load_experiment("e.toml")
    probe = cq.Probe(reference=cq.HomodyneTraces(phase, bypassed), data=cq.HomodyneTraces(phase, light))
    for other in (
        cq.weigh_traces([probe], "auto", vacuum, dark=dark),
        cq.load_experiment(cq.save_experiment(loaded, "s")),
    ):
        np.testing.assert_allclose(other.probes[0].data.quadrature, loaded.probes[0].data.quadrature, atol=1e-6)
        assert other.probes[0].alpha == pytest.approx(loaded.probes[0].alpha, abs=1e-4)
        assert other.detector.dark_noise == pytest.approx(loaded.detector.dark_noise)
        assert other.uncertainty == loaded.uncertainty == cq.Uncertainty(vacuum_samples=1500, dark_samples=1100)


@pytest.mark.parametrize("row", [0, 1, 45, 89])
@pytest.mark.parametrize("points", [12, 18])
def test_traces_of_unequal_length(row, points):
    rows = [np.resize(trace, points if k == row else 16) for k, trace in enumerate(TRACES)]
    with open("a.csv", "w") as file:
        file.writelines(",".join(map(str, each)) + "\n" for each in rows)
    with pytest.raises(cq.InputError, match=r"a\.csv.*(unequal|same) length"):
        load('file = "a.csv"\nphase = 0')


def test_errors_name_the_file_and_the_cause():
    np.save("a.npy", TRACES)
    np.save("turned.npy", TRACES[:40].T)
    np.save("ragged.npy", np.array([TRACES[0], TRACES[1, :9]], dtype=object))
    np.save("padded.npy", np.where((np.arange(90)[:, None] == 70) & (np.arange(16) > 9), np.nan, TRACES))
    np.save("overload.npy", np.where(TRACES.max() == TRACES, 9.9e37, TRACES))
    np.savetxt("short.csv", SCOPE.mode[:-3])
    np.savetxt("times.csv", np.arange(16) * 0.4)
    hdf5({"scale_factor": 0.5}, x=2 * TRACES)
    vacuum, given = 'vacuum_file = "vacuum.npy"', 'temporal_mode = "mode.csv"'
    for file, detector, words in [
        ("a.npy", f'temporal_mode = "short.csv"\n{vacuum}', "vacuum.npy have 16 points.*short.csv has 13 weights"),
        ("turned.npy", f'temporal_mode = "auto"\n{vacuum}', "turned.npy have 40 points.*vacuum.npy have 16.*transpose"),
        ("padded.npy", f"{given}\n{vacuum}", "padded.npy, row 71: the trace has 10 points.*unequal length"),
        ("ragged.npy", f"{given}\n{vacuum}", "ragged.npy.*unequal length"),
        ("overload.npy", f"{given}\n{vacuum}", "overload.npy, row .* marks an overload"),
        ("a.h5", f"{given}\n{vacuum}", "a.h5 has scale_factor = 0.5, and vacuum.npy has none"),
        ("a.npy", 'temporal_mode = "auto"', "Give a vacuum_file"),
        ("a.npy", f'temporal_mode = "times.csv"\n{vacuum}', "times.csv .* unclear which are the weights"),
        ("a.npy", given, "mode.csv sum to 9"),
        ("a.npy", f'{given}\nkind = "heterodyne"', "does not apply to a heterodyne"),
    ]:
        with pytest.raises(cq.InputError, match=words):
            load(f'file = "{file}"\nphase = 0', detector)


def test_damage_that_the_sum_would_hide():
    def warnings(traces):
        np.save("a.npy", traces)
        return " ".join(load('file = "a.npy"\nphase_file = "phases.txt"').warnings)

    assert "a.npy, row 1: the trace is clipped at 0.37" in warnings(np.r_[TRACES[:1] + 0.01, TRACES[1:]].clip(max=0.37))
    assert warnings((TRACES / 0.004).round() * 0.004) == ""
    assert "row 44: the trace is a copy" in warnings(np.r_[TRACES[:43], TRACES[42:-1]])
    assert "row 90: the trace is flat" in warnings(np.r_[TRACES[:-1], np.full((1, 16), 0.35)])


TIME = np.arange(-8, 8) * 1e-9
LECROY = "LECROYWR8254,1,Waveform\nSegments,90,SegmentSize,16\nSegment,TrigTime,TimeSinceSegment1\n"


def end_to_end(header, *columns):
    with open("a.csv", "w") as file:
        np.savetxt(file, np.column_stack(columns), "%.10g", ",", header=header, comments="")
    return "a.csv"


def under_repeated_headings():
    with open("a.csv", "w") as file:
        for trace in TRACES:
            np.savetxt(file, np.c_[TIME * 1e9 + file.tell(), trace], "%.10g", ",", header="Time,CH1", comments="")
    return "a.csv"


def as_vectors():
    np.savez("a.npz", time=np.tile(TIME, 90), ch1=TRACES.ravel())
    return "a.npz"


SEGMENTED = {
    "LeCroy": lambda: end_to_end(
        LECROY + "#1,05-Mar-2024 12:00:00,0\n" * 200 + "Time,Ampl", np.tile(TIME, 90), TRACES.ravel()
    ),
    "a count alone": lambda: end_to_end("FastFrame Count,90\nTIME,CH1", np.arange(1440) * 1e-9, TRACES.ravel()),
    "no header": lambda: end_to_end("", np.tile(TIME, 90), TRACES.ravel()),
    "numbered": lambda: end_to_end("segment,x", np.repeat(np.arange(90), 16), TRACES.ravel()),
    "repeated headings": under_repeated_headings,
    "vectors": as_vectors,
}


@pytest.mark.parametrize("form", SEGMENTED)
def test_each_segment_is_a_trace(form):
    file = f"file = '{SEGMENTED[form]()}'"
    np.testing.assert_allclose(load(f"{file}\nphase_file = 'phases.txt'").probes[0].data.quadrature, expected())
    pooled = f"{file}\nphase = 0" + "\ncolumns = { quadrature = 2 }" * (form == "no header")
    assert "90 segments of 16 points" in load(pooled, "").warnings[0]
    on_purpose = load(f"{pooled}\nlayout = 'samples'", "")
    assert on_purpose.events == TRACES.size and "segments" not in str(on_purpose.warnings)


def test_segments_with_their_phases_and_one_that_is_cut_off():
    columns = np.tile(TIME, 90), np.repeat(PHASE, 16), TRACES.ravel()
    data = load(f"file = '{end_to_end('time,phase,x', *columns)}'").probes[0].data
    np.testing.assert_allclose([data.phase, data.quadrature], [PHASE, expected()])
    with pytest.raises(cq.InputError, match=r"line 1426: .* has 11 points, and the first has 16"):
        load(f"file = '{end_to_end('time,phase,x', *(column[:-5] for column in columns))}'")


def test_named_dimensions_say_which_way_the_traces_lie():
    hdf5({"dims": ["time", "shot"]}, signal=TRACES.T)
    np.testing.assert_allclose(load("file = 'a.h5'\nphase = 0").probes[0].data.quadrature, expected())
    hdf5({"dims": ["a", "phase"]}, phase=PHASE[:16], signal=TRACES[:16].T)
    np.testing.assert_allclose(load("file = 'a.h5'").probes[0].data.quadrature, expected(TRACES[:16]))
    assert "the other way round" in str(load("file = 'a.h5'\ntranspose = false").warnings)
