"""The tensor products between output states and the probabilities of outcomes."""
