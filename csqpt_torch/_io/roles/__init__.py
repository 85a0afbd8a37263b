"""A table to roles: which column is the phase, which the quadrature, and on what evidence."""
