"""All that is kept for the sake of earlier releases: where their classes are now, and each migration of a format.

It imports nothing of the package but its support, so that any layer can call it. One step is left to the solvers:
each fills in what its state lacked in format 1, since that takes the layout of the run.
"""
