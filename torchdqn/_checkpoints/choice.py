"""Which of the members' checkpoints all go on from. Every member works it out from the same lists."""

from collections.abc import Mapping, Sequence

from .folder import Label

Holders = dict[int, Label]  # the members that can read one state, each with its file


def choose(labels: Mapping[int, Sequence[Label]], may_go_back: bool) -> Holders:
    """The newest state, or none to start afresh.

    With gossip or full gradients a rank without its own file costs all their trackers and curvature. So
    with ``may_go_back``, a save that was merely cut short gives way to the last that resumes bit for bit.
    """
    states: dict[tuple[int, int], Holders] = {}
    for rank, seen in labels.items():
        for label in seen:
            states.setdefault((label.step, label.launch), {})[rank] = label
    newest_first = sorted(states, key=lambda key: (key[0], len(states[key]), key[1]), reverse=True)
    for holders in map(states.__getitem__, newest_first):
        if sum(label.owner == rank for rank, label in holders.items()) == len(labels):
            return holders
        if not may_go_back or any(label.portable or not label.complete for label in holders.values()):
            break
    else:
        if all(label.first for seen in labels.values() for label in seen):
            return {}
    return states[newest_first[0]]
