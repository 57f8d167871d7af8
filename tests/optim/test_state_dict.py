"""``state_dict`` and ``load_state_dict``: exact resumption, refusals, and the released format."""

import io
from functools import cache, partial
from pathlib import Path

import pytest
import torch
from torch import nn

from torchdqn import AdaDQN, Topology, simulate

TRIO = Topology.path(3)
ADAMW = partial(torch.optim.AdamW, lr=0.01)
KINDS = {
    "paper": (partial(AdaDQN.paper, topology=None, lr=0.2), torch.float64),
    "full": (partial(AdaDQN, stochastic=False), torch.float64),
    "full-int8": (partial(AdaDQN, stochastic=False, compression="int8"), torch.float32),
    "every-step": (partial(AdaDQN, exchange="gossip"), torch.float32),
    "minibatch": (partial(AdaDQN, stochastic=True, max_local_steps=3, trigger_threshold=1.2), torch.float32),
    "overlap-int4": (partial(AdaDQN, max_local_steps=3, overlap=True, compression="int4"), torch.float32),
    "adamw-bf16": (partial(AdaDQN, local_optimizer=ADAMW, max_local_steps=2), torch.bfloat16),
}
RELEASED = Path(__file__).parents[1] / "released"


def through_a_file(data):
    file = io.BytesIO()
    torch.save(data, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def train(rank, kind, stop, saved=None, optimizer_first=False):
    make, dtype = KINDS[kind]
    torch.manual_seed(rank + (saved is not None))
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype)
    optimizer = make(model.parameters())
    if saved is not None:
        loads = [(model, saved[rank]["model"]), (optimizer, saved[rank]["optimizer"])]
        for part, state in loads[::-1] if optimizer_first else loads:
            part.load_state_dict(state)
    inputs = torch.linspace(rank, rank + 9, 24).sin().view(8, 3).to(dtype)

    def closure():
        optimizer.zero_grad()
        loss = (model(inputs) - inputs[:, :1]).square().mean()
        loss.backward()
        return loss

    while optimizer.stats.steps < stop:
        optimizer.step(closure)
    return through_a_file({"model": model.state_dict(), "optimizer": optimizer.state_dict()})


def assert_same_run(results, expected, **tolerance):
    for result, other in zip(results, expected, strict=True):
        torch.testing.assert_close(result["model"], other["model"], **tolerance)
        for counter in ("messages_sent", "messages_skipped", "bytes_sent"):
            assert result["optimizer"]["traffic"][counter] == other["optimizer"]["traffic"][counter]


@cache
def unbroken_run(kind):
    return simulate(partial(train, kind=kind, stop=12), TRIO)


@pytest.mark.parametrize("stop", [0, 1, 3, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_a_resumed_run_is_bit_identical(kind, stop):
    saved = simulate(partial(train, kind=kind, stop=stop), TRIO)
    resumed = simulate(partial(train, kind=kind, stop=12, saved=saved, optimizer_first=stop == 3), TRIO)
    unbroken = unbroken_run(kind)
    assert_same_run(resumed, unbroken, rtol=0, atol=0)
    assert resumed[1]["optimizer"]["progress"] == unbroken[1]["optimizer"]["progress"]


def test_a_resumed_pair_sends_its_weights_at_the_same_steps():
    run, pair = partial(train, kind="every-step"), Topology.path(2)
    resumed = simulate(partial(run, stop=20, saved=simulate(partial(run, stop=7), pair)), pair)
    assert_same_run(resumed, simulate(partial(run, stop=20), pair), rtol=0, atol=0)


def test_full_gradients_resume_a_bf16_model_bit_for_bit(monkeypatch):
    monkeypatch.setitem(KINDS, "bf16", (KINDS["paper"][0], torch.bfloat16))
    run = partial(train, kind="bf16")
    resumed = simulate(partial(run, stop=8, saved=simulate(partial(run, stop=3), TRIO)), TRIO)
    assert_same_run(resumed, simulate(partial(run, stop=8), TRIO), rtol=0, atol=0)


@pytest.mark.parametrize(
    "settings", [{"stochastic": False}, {"max_local_steps": 2, "overlap": True}], ids=str
)
def test_a_running_optimizer_can_be_taken_back(settings):
    def run(rank):
        x = torch.zeros(3, requires_grad=True)
        optimizer = AdaDQN([x], **settings)

        def steps(count):
            for _ in range(count):
                optimizer.step(
                    lambda: (setattr(x, "grad", (x.detach() - rank).sinh()), (x - rank).cosh().sum())[1]
                )
            return x.detach().clone()

        weights, state = steps(3), optimizer.state_dict()
        first = steps(5)
        x.data.copy_(weights)
        optimizer.load_state_dict(state)
        assert torch.equal(steps(5), first)

    simulate(run, TRIO)


@pytest.mark.parametrize(
    ("kind", "topology", "change", "words"),
    [
        ("minibatch", TRIO, lambda saved: saved[::-1], "the rank is 2"),
        ("minibatch", Topology.ring(3), list, "graph"),
        ("adamw-bf16", TRIO, list, "parameter 0 is"),
        ("overlap-int4", TRIO, list, "compression is None"),
        (
            "minibatch",
            TRIO,
            lambda saved: [{**s, "optimizer": {"state": {}}} for s in saved],
            "not a state_dict",
        ),
        ("minibatch", TRIO, lambda saved: [{**s, "optimizer": {"version": 99}} for s in saved], "upgrade"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(kind, topology, change, words):
    saved = change(simulate(partial(train, kind="minibatch", stop=4), TRIO))
    with pytest.raises(ValueError, match=words):
        simulate(partial(train, kind=kind, stop=5, saved=saved), topology)


def test_states_from_different_iterations_are_refused():
    early, late = (simulate(partial(train, kind="paper", stop=stop), TRIO) for stop in (2, 3))
    with pytest.raises(ValueError, match="different iterations, 2 to 3"):
        simulate(partial(train, kind="paper", stop=5, saved=[*early[:2], late[2]]), TRIO)


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_version_1_still_resume(kind):
    """The file holds each kind's state after 7 steps, and its weights after 10. Never write it anew."""
    stored = torch.load(RELEASED / "state_dict_v1.pt", weights_only=True)[kind]
    resumed = simulate(partial(train, kind=kind, stop=10, saved=stored["saved"]), TRIO)
    for result, weights in zip(resumed, stored["later"], strict=True):
        torch.testing.assert_close(result["model"], weights, rtol=1e-2, atol=1e-3)
