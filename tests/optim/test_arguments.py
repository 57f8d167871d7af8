"""``exchange``, ``adamw_lr``, and what the ranks compare."""

from dataclasses import dataclass
from functools import partial

import pytest
import torch

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._optim.engines.exchanges import EXCHANGES, Exchange

PAIR = Topology.path(2)


def weights():
    x = torch.ones(3, requires_grad=True)
    x.grad = torch.tensor([1.0, -2.0, 3.0])
    return x


@pytest.mark.parametrize(
    ("settings", "exchange"),
    [
        ({}, "shared"),
        ({"max_local_steps": 1, "compression": "int8", "local_optimizer": torch.optim.Adam}, "shared"),
        ({"exchange": "shared", "max_local_steps": 8, "trigger_threshold": 0}, "shared"),
        ({"max_local_steps": 2}, "gossip"),
        ({"gossip_rounds": 1}, "gossip"),
        ({"overlap": True}, "gossip"),
        ({"max_drift": 5}, "gossip"),
        ({"trigger_threshold": 0}, "gossip"),
    ],
)
def test_the_exchange_is_shared_unless_a_released_setting_means_gossip(settings, exchange):
    optimizer = AdaDQN([weights()], **settings)
    optimizer.step()
    assert optimizer.settings["exchange"] == exchange
    assert optimizer.state_dict()["choices"]["minibatch"]["exchange"] == exchange


@pytest.mark.parametrize("exchange", ["shared", "gossip"])
def test_adamw_lr_moves_a_vector_as_adamw_does_with_groups_decay_and_a_scheduler(exchange):
    def run(make):
        a, b = weights(), weights()
        optimizer = make([{"params": [a]}, {"params": [b], "lr": 0.003, "weight_decay": 0.0}])
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.5)
        for gradients in torch.randn(20, 2, 3, generator=torch.Generator().manual_seed(0)) + 0.5:
            a.grad, b.grad = gradients
            optimizer.step()
            scheduler.step()
        return torch.cat([a, b]).detach() - 1

    ours = run(partial(AdaDQN, adamw_lr=0.01, weight_decay=0.5, exchange=exchange))
    theirs = run(partial(torch.optim.AdamW, lr=0.01, weight_decay=0.5))
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=2e-7)
    signs = run(partial(torch.optim.AdamW, lr=0.01, weight_decay=0.5, betas=(0.0, 0.0)))
    assert not torch.allclose(signs, theirs, rtol=0.1), "these gradients cannot tell Adam from sign-SGD"


def test_an_lr_of_adams_size_gets_one_warning():
    optimizer = AdaDQN([weights()], lr=1e-3)
    with pytest.warns(UserWarning, match="adamw_lr=0.001") as caught:
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.step()
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "settings", [{}, {"adamw_lr": 1e-4}, {"lr": 1e-4, "local_optimizer": torch.optim.Adam}], ids=str
)
def test_a_small_lr_that_is_meant_gets_none(settings):
    x = weights()
    optimizer = AdaDQN([x], **settings)
    torch.optim.lr_scheduler.LinearLR(optimizer, start_factor=0.01)
    for _ in range(30):
        optimizer.step()
    assert optimizer.param_groups[0]["lr"] < 0.002
    assert x[0] < 1


def follow(optimizer, schedule):
    for lr in schedule:
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step()


def test_a_schedule_of_adams_size_gets_the_warning_too():
    with pytest.warns(UserWarning, match="adamw_lr=0.0006") as caught:
        follow(AdaDQN([weights()]), [6e-4 * min(step / 30, 30 / (step or 1)) for step in range(80)])
    assert len(caught) == 1
    optimizer = AdaDQN([weights()])
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=100, cycle_momentum=False)
    with pytest.warns(UserWarning, match="adamw_lr=0.003"):
        [optimizer.step() for _ in range(30)]


@pytest.mark.filterwarnings("error")
def test_a_slow_warm_up_and_the_end_of_a_decay_get_none():
    follow(first := AdaDQN([weights()]), [step / 5000 for step in range(60)] + [1e-3] * 30)
    resumed = AdaDQN([weights()])
    resumed.load_state_dict(first.state_dict())
    follow(resumed, [1e-3] * 30)
    assert resumed.stats.steps == 120


def local(kind, **options):
    return {"local_optimizer": partial(kind, lr=0.1, **options)}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([local(torch.optim.SGD, momentum=0.9), local(torch.optim.SGD, momentum=0.8)], "momentum"),
        ([local(torch.optim.Adam, betas=(0.9, 0.99)), local(torch.optim.Adam)], "betas"),
        ([{"local_optimizer": lambda g, k=k: k(g)} for k in (torch.optim.Adam, torch.optim.RAdam)], "RAdam"),
        ([{"adamw_lr": 0.1}, {}], "adamw_lr"),
        ([{"exchange": "gossip"}, {}], "exchange"),
    ],
)
def test_ranks_that_would_step_differently_are_refused(settings, words):
    with pytest.raises(ValueError, match=f"the ranks differ in .*{words}"):
        simulate(lambda rank: AdaDQN([weights()], **settings[rank]).step(), PAIR)


def test_a_new_minibatch_method_needs_one_line_in_the_table(monkeypatch):
    @dataclass(frozen=True)
    class NoSettings:
        pass

    class MeanSGD:
        def __init__(self, context, options, settings):
            self.context = context

        def step(self, gradients, scale, options):
            x, _, network, progress, *_ = self.context
            x -= options[0]["lr"] * network.reduce(gradients[0] / scale) / len(network.membership.members)
            progress.steps = progress.iterations = progress.steps + 1

        def state_dict(self):
            return {}

        settle = on_membership_change = load_state_dict = lambda *_: None

    def train(rank):
        x = weights()
        x.grad *= rank
        with AdaDQN([x], exchange="mean") as first:
            first.step()
        second = AdaDQN([x])
        second.load_state_dict(first.state_dict())
        second.step()
        return x.tolist()

    monkeypatch.setitem(EXCHANGES, "mean", Exchange(MeanSGD, NoSettings, shared_model=False))
    assert simulate(train, PAIR) == [pytest.approx([0.9, 1.2, 0.7])] * 2


def test_the_papers_method_runs_a_subclasss_constructor():
    class Counting(AdaDQN):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.calls = 0

    optimizer = Counting.paper([weights()], None, 0.1)
    assert (optimizer.calls, optimizer.settings["method"]) == (0, "paper")


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"max_local_steps": 2}, 1),
        ({"trigger_threshold": 0.1}, 1),
        ({"max_local_steps": 2, "exchange": "gossip"}, 0),
        ({"max_local_steps": 2, "overlap": True}, 0),
        ({"max_local_steps": 2, "stochastic": False}, 0),
    ],
    ids=str,
)
def test_a_setting_that_selects_gossip_by_itself_says_so_once(settings, count, caplog):
    def train(rank):
        x = torch.ones(2, requires_grad=True)
        with AdaDQN([x], **settings) as optimizer:
            for _ in range(3):
                x.grad = x.detach().clone()
                optimizer.step((lambda: 1.0) if "stochastic" in settings else None)

    simulate(train, Topology.ring(3))
    assert caplog.text.count("without exchange selects gossip") == count
