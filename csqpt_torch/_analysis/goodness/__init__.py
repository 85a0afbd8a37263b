"""The test of fit."""
