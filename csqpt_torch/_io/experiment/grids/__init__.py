"""Wigner grids in the experiment file."""
