"""The likelihood as a function of the calibration too."""
