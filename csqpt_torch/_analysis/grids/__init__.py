"""The checks that Wigner grids need of their own: the cut-off, and the test of fit."""
