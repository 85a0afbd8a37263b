"""Detectors that displace the mode, and then respond to its photon number."""
