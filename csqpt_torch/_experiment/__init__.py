"""An experiment in memory, measured or simulated, and the `Problem` that makes its likelihoods."""
