"""`fit_model`, and what it returns."""
