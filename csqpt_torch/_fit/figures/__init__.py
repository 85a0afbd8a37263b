"""The figures of a gate or a state in a result: asking for them, finding them, and printing them."""
