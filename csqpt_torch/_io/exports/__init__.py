"""Processes in the formats of other programs."""
