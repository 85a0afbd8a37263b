"""An experiment in memory, measured or simulated."""
