"""Grids: averaged values with Gaussian noise, in place of counted events."""
