"""What a fitted process is worth: fidelities, checks and error bars."""
