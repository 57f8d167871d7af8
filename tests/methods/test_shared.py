"""The shared exchange as a user sees it: any model, few bytes, and one set of weights."""

import signal
from functools import partial

import pytest
import torch
from processes import run_ranks
from small_models import PAIR, vector
from torch import nn
from torch.nn.utils import prune

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.shared import directions, method

RING = Topology.ring(4)


class Zoo(nn.Module):
    """A sparse embedding, a convolution, a GRU, a tied head, a LoRA pair and a scalar."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(400, 48, sparse=True)
        self.convolution, self.gru = nn.Conv1d(48, 48, 3, padding=1), nn.GRU(48, 48, batch_first=True)
        self.first, self.second = nn.Linear(48, 48), nn.Linear(48, 48)
        self.second.weight = self.first.weight
        self.down, self.up = nn.Parameter(torch.randn(48, 2) / 7), nn.Parameter(torch.zeros(2, 48))
        self.head, self.temperature = nn.Linear(48, 8), nn.Parameter(torch.tensor(1.0))

    def forward(self, tokens):
        hidden = self.gru(self.convolution(self.embedding(tokens).mT).mT)[0][:, -1]
        hidden = self.second(self.first(hidden).tanh()) + hidden @ self.down @ self.up
        return (self.head(hidden) * self.temperature).float()


def train_zoo(rank, dtype=torch.float32, **settings):
    """The label is the last token, and each of four ranks sees two labels."""
    torch.manual_seed(0)
    model = Zoo().to(dtype)
    before = [p.detach().clone() for p in model.parameters()]
    torch.manual_seed(rank)
    with AdaDQN(model.parameters(), RING, **settings) as optimizer:
        for _ in range(30):
            tokens = torch.randint(8, (16, 3))
            tokens[:, -1] = tokens[:, -1] % 2 + 2 * rank
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(tokens), tokens[:, -1]).backward()
            optimizer.step()
    tokens = torch.randint(8, (200, 3))
    assert (model(tokens).argmax(1) == tokens[:, -1]).float().mean() > 0.95
    assert not any(map(torch.equal, before, model.parameters()))
    assert torch.equal(model.embedding.weight[8:], before[3][8:]), "rows without a gradient have moved"
    return vector(model).float().tolist()


def test_real_processes_learn_any_model_and_hold_the_same_bits():
    first, *others = run_ranks(train_zoo, 4)
    assert all(weights == first for weights in others)


@pytest.mark.parametrize("settings", [{"dtype": torch.bfloat16}, {"adamw_lr": 0.01}], ids=str)
def test_so_do_bf16_and_a_stepsize_from_adamw(settings):
    first, *others = simulate(partial(train_zoo, **settings), RING)
    assert all(weights == first for weights in others)


def noisy_steps(shapes, steps, gradient=lambda index, step, tensor: torch.randn_like(tensor), **settings):
    """The weights and the stats after steps along made-up gradients."""
    weights = nn.ParameterList(torch.zeros(shape) for shape in shapes)
    with AdaDQN(weights.parameters(), **settings) as optimizer:
        for step in range(steps):
            for index, tensor in enumerate(weights):
                tensor.grad = gradient(index, step, tensor)
            optimizer.step()
    return vector(weights), optimizer.stats


@pytest.mark.parametrize(
    ("shapes", "saving"),
    [
        ([(224, 224), (224,)], 40),
        ([(48, 48), (48,), (48,)] * 21, 40),
        ([(32, 32, 3, 3), (32,)] * 6, 40),
        ([(1000, 1000), (1000,)], 200),
        ([(256, 256), (256,), (256,)] * 16, 200),
    ],
)
def test_the_bytes_with_all_headers_are_a_small_share_of_ring_all_reduces(shapes, saving):
    nodes = simulate(lambda rank: noisy_steps(shapes, 4), PAIR)
    before = simulate(lambda rank: noisy_steps(shapes, 2), PAIR)
    sent = [sum(s.bytes_sent + s.control_bytes_sent for _, s in run) for run in (nodes, before)]
    assert (sent[0] - sent[1]) * saving <= 2 * 2 * nodes[0][0].nbytes


@pytest.mark.parametrize("rest", [None, 0.0, 1e-6])
def test_a_tensor_at_rest_costs_nothing(rest):
    def gradient(index, step, tensor):
        if index == 0 or step < 10:
            return torch.randn_like(tensor)
        return None if rest is None else rest * torch.randn_like(tensor)

    def late_bytes(shapes):
        late, early = (simulate(lambda _, n=n: noisy_steps(shapes, n, gradient), PAIR) for n in (30, 10))
        return sum(stats.bytes_sent for _, stats in late) - sum(stats.bytes_sent for _, stats in early)

    assert late_bytes([(64,), (20, 20)]) == late_bytes([(64,)])


def test_a_rank_out_of_data_sends_only_headers():
    nodes = simulate(lambda rank: noisy_steps([(200, 200)], 2 if rank == 2 else 40), Topology.path(3))
    busy, idle = nodes[0][1], nodes[2][1]
    assert (idle.messages_sent, idle.messages_skipped) == (2, 38)
    assert idle.bytes_sent < 2 / 40 * busy.bytes_sent + 38 * 32
    assert torch.equal(nodes[0][0], nodes[2][0])


@pytest.mark.parametrize(
    ("noise", "least", "most", "reason"), [(0.01, 150, 200, "signal"), (30, 25, 45, "budget")]
)
def test_local_steps_are_taken_for_noise_and_not_for_skew(noise, least, most, reason):
    def train(rank):
        def gradient(index, step, tensor):
            return 1 + 20 * (rank - 1.5) + noise * torch.randn_like(tensor)

        return noisy_steps([(30, 30)], 200, gradient, exchange="shared", max_local_steps=8)

    nodes = simulate(train, RING)
    for weights, stats in nodes:
        assert torch.equal(weights, nodes[0][0])
        assert least <= stats.iterations == nodes[0][1].iterations <= most
        assert (stats.steps, stats.stop_reason) == (200, reason)


def meddled_with(meddle, rank, steps=12):
    """The weights after each step, with ``meddle(rank, step, weights, optimizer)`` before it."""
    torch.manual_seed(rank)
    weights, path = torch.zeros(150, 150, requires_grad=True), []
    optimizer = AdaDQN([weights])
    for step in range(steps):
        weights.grad = torch.randn_like(weights)
        meddle(rank, step, weights, optimizer)
        optimizer.step()
        path.append(weights.detach().clone())
    return torch.stack(path)


@pytest.mark.parametrize("writer", [0, 2])
def test_a_rank_that_writes_to_its_weights_is_put_right_in_the_same_step(writer, caplog):
    def write(rank, step, weights, _):
        if rank == writer and step in (3, 4, 9):
            weights.data[5, 7] += 1

    first, *others = simulate(partial(meddled_with, write), RING)
    assert all(torch.equal(path, first) for path in others)
    assert first[-1, 5, 7].round() == (3 if writer == 0 else 0)
    assert "weights differ" in caplog.text


def test_ranks_with_different_stepsizes_all_use_rank_0s(caplog):
    def schedule(spread, rank, step, _, optimizer):
        optimizer.param_groups[0]["lr"] = 0.1 / (1 + step) * (1 + spread * rank * (step > 2))

    expected = simulate(partial(meddled_with, partial(schedule, 0)), RING)[0]
    assert not caplog.text
    assert all(torch.equal(p, expected) for p in simulate(partial(meddled_with, partial(schedule, 1)), RING))
    assert caplog.text.count("different stepsizes") == 4


def test_matrices_of_one_shape_that_take_turns_both_learn():
    """Each is silent in every second step, which would show it always the same side's basis."""
    torch.manual_seed(0)
    targets = torch.randn(2, 150, 4) @ torch.randn(2, 4, 150) / 40

    def gradient(index, step, tensor):
        return tensor.detach() - targets[index] if step % 2 == index else None

    weights, _ = noisy_steps([(150, 150)] * 2, 200, gradient)
    assert (weights.view(2, -1) - targets.view(2, -1)).norm(dim=1).max() < targets[0].norm() / 2


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize("cure", [None, "local_optimizer", "prune"])
def test_pruned_weights_stay_zero_or_a_warning_names_the_cure(cure, start, caplog):
    def train(rank):
        torch.manual_seed(0)
        layer, keep = nn.Linear(128, 128), torch.rand(128, 128) > 0.8
        settings = {"local_optimizer": torch.optim.AdamW} if cure == "local_optimizer" else {}
        optimizer = AdaDQN(layer.parameters(), **settings)
        torch.manual_seed(rank)
        for step in range(8):
            if step == start and cure == "prune":
                prune.custom_from_mask(layer, "weight", keep)
            elif step == {None: start, "local_optimizer": 0}.get(cure):
                layer.weight.data *= keep
                layer.weight.register_hook(keep.mul)
            optimizer.zero_grad()
            (layer(x := torch.randn(8, 128)) - x).square().mean().backward()
            optimizer.step()
        return bool(layer.weight[~keep].any())

    assert simulate(train, PAIR) == [not cure] * 2
    assert caplog.text.count("torch.nn.utils.prune") == (0 if cure else 2)


def test_other_zeros_get_no_warning(caplog):
    embedding, layer = nn.Embedding(4, 200, padding_idx=0), nn.Linear(200, 200)
    nn.init.dirac_(layer.weight[..., None])
    optimizer = AdaDQN([embedding.weight, layer.weight])
    for _ in range(3):
        layer(embedding(torch.arange(4))).relu().sum().backward()
        optimizer.step()
    assert not embedding.weight[0].any()
    assert not caplog.text


@pytest.mark.parametrize(
    ("owner", "name", "whole"), [(method, "sum_over_tree", False), (directions.MatrixSteps, "step", True)]
)
def test_ctrl_c_leaves_a_step_whole_or_undone(owner, name, whole, monkeypatch):
    def train(interrupted_step):
        torch.manual_seed(0)
        weights = nn.ParameterList(torch.zeros(150, 150) for _ in range(2))
        optimizer, original = AdaDQN(weights.parameters()), getattr(owner, name)

        def interrupted(*arguments):
            signal.raise_signal(signal.SIGINT)
            return original(*arguments)

        for step in range(6):
            for tensor in weights:
                tensor.grad = torch.randn_like(tensor)
            if step == interrupted_step:
                with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                    patch.setattr(owner, name, interrupted)
                    optimizer.step()
                assert optimizer.stats.steps == step + whole
            if step != interrupted_step or not whole:
                optimizer.step()
        return vector(weights)

    assert torch.equal(train(3), train(None))
