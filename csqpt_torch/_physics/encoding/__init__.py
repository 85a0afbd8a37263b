"""States, codes and gates: by name, or as the user's own numbers."""
