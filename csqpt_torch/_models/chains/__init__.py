"""A model as a chain of stages, from text or from a function."""
