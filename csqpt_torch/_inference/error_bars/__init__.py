"""How far a figure can be trusted: profile-likelihood intervals, their budgets, and the bootstrap."""
