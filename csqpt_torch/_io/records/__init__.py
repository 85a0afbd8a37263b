"""Roles to a record: the units, the checks of the values, and the calibration."""
