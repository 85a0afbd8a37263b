"""The solves behind each end of an interval."""
