"""Experiments that are given as raw traces: from files, from Python, and back to files."""
