"""The exit statuses of the command."""

DONE = 0
FAILED = 1  # a rank has failed, or the reader of the output has gone
BAD_INPUT = 2  # or a file could not be written
NOT_CONVERGED = 3  # the best result is saved
INTERRUPTED = 128  # plus the number of the signal
