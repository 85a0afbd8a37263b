"""Which dimension an array lies on, as netCDF, HDF5's dimension scales and labels, and NeXus record it."""

Dimension = tuple[str, ...]  # all the names that the file gives it: its own first, then those of its coordinates


def axis_along(vector: tuple[Dimension, ...], matrix: tuple[Dimension, ...]) -> int | None:
    """The axis of a matrix on which a vector lies. None unless it shares a name with exactly one."""
    if len(vector) != 1 or len(matrix) != 2:
        return None
    axes = [axis for axis, names in enumerate(matrix) if set(names) & set(vector[0])]
    return axes[0] if len(axes) == 1 else None


def are_exchanged(first: tuple[Dimension, ...], second: tuple[Dimension, ...]) -> bool:
    """Whether two matrices lie on the same dimensions in opposite orders."""
    return [axis_along((names,), second) for names in first] == [1, 0]


def in_words(dimensions: tuple[Dimension, ...]) -> str:
    """The dimensions of an array as messages name them."""
    return f"its dimensions ({', '.join(names[0] if names else '?' for names in dimensions)})"
