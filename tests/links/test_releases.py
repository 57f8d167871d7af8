"""Ranks that run different releases."""

import pytest
import torch
from processes import run_ranks

import torchdqn
from torchdqn._links import releases
from torchdqn._links.links import Channel, Message
from torchdqn._links.payloads import encode_json


def step_with_another_release(rank):
    if rank == 1:
        releases.__version__ = "7.1.0"
    torchdqn.AdaDQN([torch.zeros(1, requires_grad=True)]).step()


def test_both_ranks_name_both_releases_without_waiting_for_the_timeout():
    errors = run_ranks(step_with_another_release, 2, errors=True, limit=60)
    ours = torchdqn.__version__
    assert all(isinstance(error, ValueError) for error in errors)
    assert f"rank 1 runs torchdqn 7.1.0, and its neighbour torchdqn {ours}" in str(errors[0])
    assert f"rank 0 runs torchdqn {ours}, and its neighbour torchdqn 7.1.0" in str(errors[1])


@pytest.mark.parametrize(
    ("hello", "name"),
    [
        ([{"protocol version": 2, "topology": "2 nodes"}, False, None, None], "torchdqn 0.2.0"),
        ([{"protocol version": "torchdqn 9.0", "more": 1}], "torchdqn 9.0"),
        ({"other": "form"}, "an unknown release or another program"),
    ],
)
def test_the_first_messages_of_other_releases_are_recognised(hello, name):
    outage = releases.incompatibility(Message(Channel.HELLO, payload=encode_json(hello)))
    assert outage.reason.startswith(f"runs {name}, and its neighbour torchdqn {torchdqn.__version__}")
