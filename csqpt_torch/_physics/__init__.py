"""Fock-space maths, and processes as values."""
