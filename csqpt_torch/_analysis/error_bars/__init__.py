"""How far a figure can be trusted: profile-likelihood bounds, their budgets, and the bootstrap."""
