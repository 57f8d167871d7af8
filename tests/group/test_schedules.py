"""A share of the benchmark's schedules of deaths, cuts and returns, and proof that its checks can fail."""

import pytest
from schedules import Schedule


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_no_hang_no_split_and_no_wrong_answer(first):
    assert sum(Schedule(seed).run()["rejoinings"] for seed in range(first, first + 10)) > 5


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
