"""What the process tells the shell."""

SUCCESS = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
NETWORK_FAILURE = 3
INTERRUPTED = 130
