"""States that releases have saved load, and go on as they did there. Never write them anew."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from released import states

from torchdqn import Topology, simulate
from torchdqn._optim.replica.saved_state import record_of

SAMPLES = Path(__file__).parent / "released" / "states_v1"


@pytest.mark.parametrize("name", states.PROGRAMS)
def test_a_state_of_version_1_goes_on_as_it_did(name):
    program, sample = states.PROGRAMS[name], states.read(SAMPLES / f"{name}.pt.xz")
    assert {state["optimizer"]["version"] for state in sample["saved"]} == {1}
    tolerance = 1e-10 if program.dtype == torch.float64 else 2e-6  # processors round differently
    torch.testing.assert_close(
        states.resume(program, sample["saved"]), sample["later"], rtol=0, atol=tolerance
    )


def stored_sample(version, name):
    folder = f"states_v{version}"
    return states.FOLDERS[folder][name], states.read(SAMPLES.with_name(folder) / f"{name}.pt.xz")


def assert_holds(now, stored, path="the state"):
    """Every stored value is there, bit for bit. A later release may have added others."""
    if isinstance(stored, dict | list | tuple):
        for key in stored if isinstance(stored, dict) else range(len(stored)):
            assert_holds(now[key], stored[key], f"{path}[{key!r}]")
    elif isinstance(stored, torch.Tensor):
        torch.testing.assert_close(now, stored, rtol=0, atol=0, equal_nan=True, msg=path)
    else:
        assert now == stored, path


@pytest.mark.parametrize(
    ("version", "name"), [(v, n) for v in (2, 3) for n in states.FOLDERS[f"states_v{v}"]]
)
def test_a_state_of_a_later_version_loads_whole(version, name):
    program, sample = stored_sample(version, name)

    def load(rank):
        stored = sample["saved"][rank]["optimizer"]
        optimizer = program.make([weight.requires_grad_() for weight in sample["saved"][rank]["weights"]])
        optimizer.load_state_dict(stored)
        optimizer.should_stop(False)  # the method takes over the state
        now = record_of(optimizer.state_dict())
        stored = record_of(stored)
        assert stored["version"] == version
        for key in ("engine", "progress", "choices", "param_groups"):
            assert_holds(now[key], stored[key], key)

    simulate(load, program.topology)


@pytest.mark.parametrize("name", states.OTHER_PROGRAMS)
def test_a_state_of_version_2_goes_on_as_it_did(name):
    program, sample = stored_sample(2, name)
    torch.testing.assert_close(states.resume(program, sample["saved"]), sample["later"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("nodes", [3, 4])
@pytest.mark.parametrize("name", states.SHARED_PROGRAMS)
def test_a_shared_state_of_version_2_goes_on_the_same_way_in_any_world(name, nodes):
    """The built-in step has changed since, so only the direction is compared."""
    program, sample = stored_sample(2, name)
    saved = sample["saved"] if nodes == 3 else sample["saved"][1:2] * nodes
    results = states.resume(replace(program, topology=Topology.path(nodes)), saved)
    start, stored, *ends = (
        torch.cat([weight.flatten() for weight in record["weights"]]).double()
        for record in (saved[0], sample["later"][0], *results)
    )
    assert all(torch.equal(end, ends[0]) for end in ends)
    assert results[0]["steps"] == sample["later"][0]["steps"]
    assert torch.cosine_similarity(ends[0] - start, stored - start, dim=0) > 0.5


@pytest.mark.parametrize("name", [*states.SHARED_PROGRAMS, "out of turn"])
def test_a_shared_state_of_version_2_goes_on_with_no_jump_in_the_loss(name):
    program, sample = stored_sample(2, "shared-alike" if name == "out of turn" else name)
    if name == "out of turn":  # in version 2, a matrix that had once been silent sent the other side
        for saved in sample["saved"]:
            bases = saved["optimizer"]["engine"]["method"]["common"]["bases"]
            rank, sends_left = len(bases[3]["basis"]), bases[3]["sends_left"]
            bases[3] = {"basis": torch.eye(rank, 40 if sends_left else 44), "sends_left": not sends_left}

    def loss(records):
        weights = [weight.double() for weight in records[0]["weights"]]
        return sum(states.backward(weights, rank, 0.2) for rank in range(3))

    start, released = loss(sample["saved"]), loss(sample["later"])
    *early, end = (loss(states.resume(replace(program, more_steps=n), sample["saved"])) for n in (1, 2, 4, 8))
    assert max(early) <= 1.001 * start
    assert start - end > (start - released) / 3 > 0
