"""The usual causes of a misfit."""
