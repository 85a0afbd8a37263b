"""Arrays with labels, as xarray and pandas have them. The stand-ins have just the attributes that those document."""

import numpy as np
import pytest

import csqpt_torch as cq


class DataArray:
    def __init__(self, values, dims, coords=None, attrs=None, name=None):
        self.values, self.dims, self.coords = np.asarray(values), tuple(dims), coords or {}
        self.attrs, self.name, self.shape, self.dtype = attrs or {}, name, self.values.shape, self.values.dtype

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __len__(self):
        return len(self.values)

    def __getitem__(self, dim):
        return DataArray(self.coords[dim], [dim], {dim: self.coords[dim]}, name=dim)

    @property
    def T(self):
        return DataArray(self.values.T, self.dims[::-1], self.coords, self.attrs)


class Index:
    get_loc = None

    def __init__(self, values, name=None):
        self.values, self.name = np.asarray(values), name

    def __array__(self, dtype=None, copy=None):
        return self.values


class Frame(Index):
    """A DataFrame, or with one axis a Series."""

    iloc = None

    def __init__(self, values, *axes, name=None):
        super().__init__(values, name)
        self.axes = list(axes)


X = np.array([-1.0, 0.2, 0.9])
BY_RE = X[:, None] + 10 * X  # re + 10 im, with rows along re


def labelled(dims, matrix=BY_RE, second=X):
    return DataArray(matrix, dims, dict(zip(dims, (X, second), strict=True)))


UV, FRAME = labelled("uv"), Frame(BY_RE, Index(X), Index(X))


@pytest.mark.parametrize(
    "arguments",
    [
        (UV["u"], UV["v"], UV),
        (UV["u"], UV["v"], UV.T, DataArray(100 + BY_RE, "uv")),
        (X, X, labelled(["re", "im"])),
        (X, X, labelled(["re", "im"]).T),
        (X, X, labelled(["Re_beta", "ImBeta"])),
        (X, X, labelled("qp")),
        (X, X + 1, labelled("uv", BY_RE + 10, X + 1)),
        (DataArray(X[:, None] + 0 * X, "uv"), DataArray(X[:, None] + 0 * X, "vu"), UV),
        (X, X, DataArray(BY_RE.T, ["dim_0", "dim_1"])),
        (X, X, Frame(BY_RE, Index(X, "x"), Index(X, "y"))),
        (*FRAME.axes, FRAME),
    ],
)
def test_each_value_of_a_grid_lands_where_its_labels_say(arguments):
    grid = cq.WignerGrid(*arguments)
    np.testing.assert_allclose(grid.value, grid.displacement.real + 10 * grid.displacement.imag)
    assert grid.events == 9 and (grid.sigma is None or np.allclose(grid.sigma, 100 + grid.value))


def test_other_records_follow_the_dimensions_too():
    counts = np.array([[1, 2, 0], [3, 4, 5], [6, 7, 8]])
    turned = DataArray(counts.T, ["outcome", "angle"], {"angle": X})
    np.testing.assert_array_equal(cq.HomodyneHistogram(X, [0, 1, 2, 3], turned).counts, counts)
    np.testing.assert_array_equal(cq.CustomCounts(turned["angle"], turned).counts, counts)
    np.testing.assert_array_equal(cq.PovmCounts(turned).counts, counts)
    np.testing.assert_array_equal(cq.HomodyneTraces(X, DataArray(counts.T, ["time", "n"])).traces, counts)
    beta = X[:, None] + 1j * X
    found = cq.ParityCounts(DataArray(beta, "uv"), DataArray(counts.T, "vu"), DataArray(9 - counts, "uv"))
    np.testing.assert_array_equal(found.counts, cq.ParityCounts(beta, counts, 9 - counts).counts)


def test_masks_and_fill_values_are_gaps():
    matrix = [[1, 2], [3, -9]]
    rows = [matrix[0], np.ma.masked_equal(matrix[1], -9)]
    for value in (rows, DataArray(matrix, "yx", attrs={"_FillValue": -9})):
        assert cq.WignerGrid([0, 1], [0, 1], value).value.tolist() == [1, 2, 3]
        with pytest.raises(cq.InputError, match="masked entries or fill values"):
            cq.HomodyneSamples(0, value)


def series(name, order=(0, 1, 2)):
    return Frame([1, 2, 3], Index(order), name=name)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cq.WignerGrid(X, X, UV), "dimensions 'u' and 'v'"),
        (lambda: cq.WignerGrid(X, X, labelled("yx"), transpose=True), "Remove `transpose`"),
        (lambda: cq.WignerGrid(X[::-1], X, labelled("xy")), "different orders"),
        (lambda: cq.WignerGrid(X, X, DataArray(BY_RE, "xy", attrs={"scale_factor": 0.1})), "decode_cf"),
        (lambda: cq.HomodyneSamples(series("a"), series("b", (2, 0, 1))), "different orders"),
        (lambda: cq.HomodyneSamples(0, Frame([[1, 2]], Index([0]), Index(["x2", "x1"]))), "mode 1 comes first"),
        (lambda: cq.ParityCounts(X, series("odd"), series("even")), "Exchange them"),
    ],
)
def test_labels_that_contradict_or_do_not_tell_are_refused(make, words):
    with pytest.raises(cq.InputError, match=words):
        make()
