"""What can be checked of a fit: its cut-offs, its fidelities, how well it fits, and why it does not."""
