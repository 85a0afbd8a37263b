"""Fits as Lightning runs: logging, checkpoints and ranks."""
