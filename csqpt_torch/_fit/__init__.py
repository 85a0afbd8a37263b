"""From an experiment and settings to a result."""
