"""Homodyne sweeps with no recorded phase. `recovery` leads the way from the samples to their phases."""
