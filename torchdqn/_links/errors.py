"""What a node raises when the network fails it."""


class NetworkError(RuntimeError):
    """A neighbour died, stalled or left, or the graph fell apart.

    ``rank`` is the node at fault, and ``iteration`` the number of iterations that were complete where the
    fault was first seen. The model and the optimizer hold the last completed step, and can be saved.
    If an exception stopped that node, ``cause`` is the name of its class.
    """

    def __init__(
        self, message: str, rank: int | None = None, iteration: int | None = None, cause: str | None = None
    ) -> None:
        super().__init__(message)
        self.rank = rank
        self.iteration = iteration
        self.cause = cause


class DisagreementError(ValueError):
    """The ranks were set up or called in ways that do not fit together. Every rank gets the message."""
