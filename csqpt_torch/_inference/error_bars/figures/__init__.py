"""The figures that are published of a gate or of a state, with their intervals."""
