"""What follows from a fit: its cut-offs, its fidelities, its test, the diagnosis of a misfit, and its error bars."""
