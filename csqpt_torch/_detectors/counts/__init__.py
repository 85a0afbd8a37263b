"""The noise model of counted events: its test of fit, its cut-offs, and its references."""
