"""A share of the benchmark's schedules of deaths, cuts and returns, and proof that its checks can fail."""

from collections import Counter

import pytest
from schedules import Absences, Rosters, Schedule

from torchdqn._checkpoints import checkpoints
from torchdqn._group.endpoint import Endpoint


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_no_hang_no_split_and_no_wrong_answer(first):
    assert sum(Schedule(seed).run()["rejoinings"] for seed in range(first, first + 10)) > 5


def test_no_step_is_lost_over_restarts_lost_folders_and_pauses():
    """It goes on until each case has come up, so that another order of messages needs no other seeds."""
    cases = {"lost folders", "starts without some", "pauses that ended", "late with newer work"}
    counts = Counter()
    for seed in range(80):
        counts += Absences(seed).run()
        if seed >= 9 and counts.keys() >= cases:
            break
    assert counts.keys() >= cases


def test_nor_over_changes_of_the_roster():
    assert sum(Rosters(seed).run()["rosters"] for seed in range(8)) > 8


@pytest.mark.parametrize(
    ("owner", "name", "mistake", "words"),
    [
        (checkpoints, "choose", lambda labels, may_go_back: {}, "a lost step"),
        (Endpoint, "floor", 1, "too few members"),
    ],
)
def test_the_absences_find_a_mistake(monkeypatch, owner, name, mistake, words):
    monkeypatch.setattr(owner, name, mistake)
    with pytest.raises(AssertionError, match=words):
        [Absences(seed).run() for seed in range(14)]


def test_the_checks_can_fail():
    schedule = Schedule(2)
    schedule.run()
    epoch, members, x = schedule.commits[1][0]
    for commits, words in [
        ([(epoch, members[:1], x), (epoch, members[1:], x)], "a split"),
        ([(epoch, members, x), (epoch, members, x + 1e-12)], "the weights differ"),
        ([(epoch, members, x + 1e-5)], "not SGD's"),
    ]:
        schedule.commits[1] = commits
        with pytest.raises(AssertionError, match=words):
            schedule.check_steps()
