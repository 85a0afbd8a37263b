"""Homodyne and heterodyne detection."""
