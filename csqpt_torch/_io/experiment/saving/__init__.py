"""From an `Experiment` to files."""
