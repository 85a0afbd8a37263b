"""Detectors: what each records, and how it maps output states to outcome probabilities."""
