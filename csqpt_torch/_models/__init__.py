"""Processes with a few parameters: their likeliest values, their intervals, and whether they are enough."""
