"""The way of each file that an experiment file names: those of the probes, and those that calibrate."""
