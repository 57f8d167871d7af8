"""A share of the benchmark's schedules of deaths, cuts and returns, and proof that its checks can fail."""

import pytest
from schedules import Schedule

from torchdqn._group import admission, network
from torchdqn._group.agreement import CutOffError, survivors


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_no_hang_no_split_and_no_wrong_answer(first):
    assert sum(Schedule(seed).run()["rejoinings"] for seed in range(first, first + 10)) > 5


def going_on_alone(endpoint, facts):
    try:
        return survivors(endpoint, facts)
    except CutOffError:
        return endpoint.membership_of([endpoint.rank], [], endpoint.membership.epoch + 1)


@pytest.mark.parametrize(
    ("module", "name", "mistake", "words"),
    [
        (network, "survivors", going_on_alone, "a split|a hang"),
        (admission, "extend", lambda *_: False, "did not come back"),
    ],
)
def test_a_broken_protocol_is_caught(monkeypatch, module, name, mistake, words):
    monkeypatch.setattr(module, name, mistake)
    with pytest.raises(AssertionError, match=words):
        [Schedule(seed).run() for seed in range(1, 30)]
