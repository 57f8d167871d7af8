"""The first message on every wire, which names the sender's release.

Its form never changes, so that any two releases can name each other. It is the form of release 0.2.0's
handshake, in which that release prints the value beside its own number 2.
"""

from .._version import __version__
from .links import Channel, Message, Outage
from .payloads import decode_json, encode_json


def own_release() -> Message:
    fields = [{"protocol version": f"torchdqn {__version__}"}, False, None, None]
    return Message(Channel.HELLO, payload=encode_json(fields))


def incompatibility(first: Message) -> Outage | None:
    """Why the sender of this first message cannot be talked to, or None if it can."""
    match decode_json(first.payload) if first.channel == Channel.HELLO else None:
        case [{"protocol version": str(theirs)}, *_]:
            if theirs == f"torchdqn {__version__}":
                return None
        case [{"protocol version": 2}, *_]:
            theirs = "torchdqn 0.2.0"
        case _:
            theirs = "an unknown release or another program"
    reason = f"runs {theirs:.80}, and its neighbour torchdqn {__version__}: install the same at both"
    return Outage(reason, closed=False, incompatible=True)
