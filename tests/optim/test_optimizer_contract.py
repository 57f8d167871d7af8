"""What users expect of any ``torch.optim`` optimizer, on the device that ``--device`` names.

Random numbers are drawn on the CPU, so that every device gets the same problems.
"""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._optim.replica.flat import FlatParameters

PAIR = Topology.path(2)
ADAMW = partial(torch.optim.AdamW, lr=0.02, weight_decay=0.1)
MODES = [{"exchange": "shared"}, {"exchange": "gossip"}, {"stochastic": False}]


@pytest.fixture(params=["shared", "gossip"])
def exchange(request):
    return request.param


@pytest.fixture(autouse=True)
def only_on_the_device(device, monkeypatch):
    """Fails a test that trains elsewhere. cuDNN must compute exactly, and repeat itself."""

    def checked(flat, *arguments):
        make(flat, *arguments)
        assert flat.x.device == torch.zeros(1, device=device).device

    make = FlatParameters.__init__
    monkeypatch.setattr(FlatParameters, "__init__", checked)
    with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
        yield


class Awkward(nn.Module):
    """Frozen, unused and tied parameters, a sparse embedding, and a convolution in channels_last."""

    def __init__(self, sparse=True):
        super().__init__()
        self.table = nn.Embedding(20, 4, sparse=sparse)
        self.conv = nn.Conv2d(4, 4, 2, padding=1).to(memory_format=torch.channels_last)
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight
        self.frozen = nn.Linear(4, 4).requires_grad_(False)
        self.unused = nn.Linear(4, 4)

    def forward(self, tokens):
        hidden = self.conv(self.table(tokens).permute(0, 3, 1, 2)).mean((2, 3))
        return (self.second(self.frozen(self.first(hidden).tanh())) - 1).square().mean()


def flat(model):
    return torch.cat([p.detach().cpu().flatten() for p in model.parameters()])


def groups(model):
    rest = [p for name, p in model.named_parameters() if not name.startswith("conv")]
    return [{"params": model.conv.parameters(), "lr": 0.005, "weight_decay": 0.0}, {"params": rest}]


def fit(model, optimizer, steps, scheduler=None, seed=0):
    generator, losses = torch.Generator().manual_seed(seed), []
    for step in range(steps):
        optimizer.zero_grad(set_to_none=step % 2 == 0)
        for _ in range(2):
            loss = model(torch.randint(20, (4, 2, 2), generator=generator).to(model.table.weight.device))
            loss.backward()
        nn.utils.clip_grad_norm_(model.first.parameters(), 0.5)
        optimizer.step()
        if scheduler:
            scheduler.step()
        losses.append(loss.item())
    return losses


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [ADAMW, partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=0.01)])
def test_nodes_with_the_same_batches_follow_the_plain_local_optimizer(make, exchange, device):
    def run(wrap, sparse):
        torch.manual_seed(0)
        model = Awkward(sparse).to(device)
        optimizer = wrap(groups(model))
        fit(model, optimizer, 15, torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.01, 0.05], 20))
        assert model.conv.weight.is_contiguous(memory_format=torch.channels_last)
        assert model.second.weight is model.first.weight
        return flat(model)

    for result in simulate(
        lambda rank: run(partial(AdaDQN, local_optimizer=make, exchange=exchange), True), PAIR
    ):
        torch.testing.assert_close(result, run(make, False))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "settings", [{"weight_decay": 0.01}, {"local_optimizer": ADAMW}], ids=["own", "adamw"]
)
def test_an_awkward_model_learns_and_what_has_no_gradient_rests(settings, dtype, exchange, device):
    def train(rank):
        torch.manual_seed(rank)
        model = Awkward().to(device, dtype)
        before = copy.deepcopy(model)
        optimizer = AdaDQN(model.parameters(), compression="int8", exchange=exchange, **settings)
        losses = fit(model, optimizer, 40, seed=rank)
        assert losses[-1] < losses[0] / 5
        return before, model

    results = simulate(train, PAIR)
    for _, model in results:
        assert model.conv.weight.dtype == dtype
        for name in ("frozen", "unused"):
            assert torch.equal(flat(getattr(model, name)), flat(getattr(results[0][0], name)))


def test_a_parameter_used_on_one_node_is_learnt_on_all(exchange, device):
    def train(rank):
        shared, expert = (
            torch.zeros(2, device=device, requires_grad=True),
            torch.zeros(2, device=device, requires_grad=True),
        )
        optimizer = AdaDQN([shared, expert], exchange=exchange)
        for _ in range(300):
            optimizer.zero_grad()
            (shared.square().sum() + ((expert - 1).square().sum() if rank == 0 else 0)).backward()
            optimizer.step()
        return expert.detach().cpu()

    for expert in simulate(train, Topology.path(3)):
        torch.testing.assert_close(expert, torch.ones(2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_weight_decay_is_a_ridge_term_of_each_group(mode, device):
    a, b = (
        torch.zeros(2, device=device, requires_grad=True),
        torch.zeros(2, device=device, requires_grad=True),
    )
    optimizer = AdaDQN([{"params": [a], "weight_decay": 1.0}, {"params": [b]}], **mode)

    def closure():
        optimizer.zero_grad()
        loss = ((a - 1).square().sum() + (b - 1).square().sum()) / 2
        loss.backward()
        return loss

    for _ in range(300):
        optimizer.step(closure)
    torch.testing.assert_close(
        torch.cat([a, b]).detach().cpu(), torch.tensor([0.5, 0.5, 1, 1]), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_weight_decay_spares_what_has_no_gradient_on_any_rank(mode, device):
    def train(rank):
        common, expert, unused = (torch.ones(1, device=device, requires_grad=True) for _ in range(3))
        optimizer = AdaDQN([common, expert, unused], weight_decay=1.0, **mode)

        def closure():
            optimizer.zero_grad()
            loss = (common - 1).square().sum() / 2 + ((expert - 1).square().sum() if rank else 0)
            loss.backward()
            return loss

        for _ in range(150 if "exchange" in mode else 20):
            optimizer.step(closure)
        return common.item(), expert.item(), unused.item()

    for common, expert, unused in simulate(train, PAIR):
        assert unused == 1
        assert common == pytest.approx(0.5, abs=0.02)
        assert expert == pytest.approx(0.5, abs=0.02)


def test_each_group_has_its_own_stepsize_and_schedulers_reach_it(exchange, device):
    a, b, still = (torch.zeros(3, device=device, requires_grad=True) for _ in range(3))
    optimizer = AdaDQN([{"params": [a]}, {"params": [b], "lr": 0.05}], exchange=exchange)
    optimizer.add_param_group({"params": [still], "lr": 0})
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 3, gamma=0.0)
    positions = []
    for _ in range(5):
        a.grad, b.grad, still.grad = torch.ones(3, 3, device=device)
        optimizer.step()
        scheduler.step()
        positions.append(a[0].item())
    torch.testing.assert_close(a, 2 * b)
    assert not still.any()
    assert positions[1] > positions[2] == positions[4]


def test_small_steps_add_up_in_bf16_parameters(exchange, device):
    x = torch.ones(4, dtype=torch.bfloat16, device=device, requires_grad=True)
    optimizer = AdaDQN([x], local_optimizer=partial(torch.optim.SGD, lr=1e-3), exchange=exchange)
    for _ in range(250):
        x.grad = torch.ones_like(x)
        optimizer.step()
    assert x.tolist() == [0.75] * 4


@pytest.mark.parametrize("how", ["autocast", "compile"])
def test_autocast_and_compiled_models_learn(how, exchange, device):
    def train(rank):
        model, inputs = nn.Linear(4, 1).to(device), torch.randn(32, 4).to(device)
        forward = torch.compile(model, backend="aot_eager") if how == "compile" else model
        optimizer = AdaDQN(forward.parameters(), exchange=exchange)
        for _ in range(150):
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16, enabled=how == "autocast"):
                loss = (forward(inputs).squeeze() - inputs[:, 0]).square().mean()
            loss.backward()
            optimizer.step()
        return loss.item()

    assert max(simulate(train, PAIR)) < 0.01


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("steps_before", [0, 3])
def test_weights_loaded_after_the_optimizer_was_made_are_used(steps_before, dtype, mode, device):
    def train(rank):
        model = nn.Linear(2, 1, bias=False).to(device, dtype)
        optimizer = AdaDQN(model.parameters(), **mode)
        seen = []

        def closure():
            optimizer.zero_grad()
            seen.append(model.weight.tolist())
            loss = model.weight.float().square().sum()
            loss.backward()
            return loss

        for _ in range(steps_before):
            optimizer.step(closure)
        if rank == 0:
            model.load_state_dict({"weight": torch.full((1, 2), 8.0)})
        else:
            model.weight.data = torch.full((1, 2), 8.0, dtype=dtype, device=device)
        seen.clear()
        optimizer.step(closure)
        assert seen[0] == [[8, 8]]
        assert (model.weight - 8).abs().max() < 1 or "stochastic" in mode

    simulate(train, PAIR)


def test_new_weights_on_one_rank_only_are_refused_with_full_gradients(device):
    def train(rank):
        x = torch.ones(2, device=device, requires_grad=True)
        optimizer = AdaDQN.paper([x], None, 0.1)
        for _ in range(2):
            optimizer.step(lambda: (setattr(x, "grad", x.detach().clone()), 0.0)[1])
            x.data += rank

    with pytest.raises(ValueError, match="on all ranks"):
        simulate(train, PAIR)


@pytest.mark.parametrize("unscale", [False, True])
def test_a_step_that_gradscaler_skips_on_one_rank_keeps_the_ranks_in_step(unscale, exchange, device):
    def train(rank, scaled):
        x = torch.zeros(2, device=device, requires_grad=True)
        period = 2 if exchange == "gossip" else 1
        sgd = partial(torch.optim.SGD, lr=0.1)
        optimizer = AdaDQN([x], local_optimizer=sgd, max_local_steps=period, exchange=exchange)
        scaler, iterations = torch.amp.GradScaler(device.type, enabled=scaled), []
        for step in range(12):
            optimizer.zero_grad()
            overflow = float("inf") if rank == 1 and step in (3, 4) else 1.0
            scaler.scale(overflow * (x - rank - 1).square().sum()).backward()
            if unscale:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
            iterations.append(optimizer.stats.iterations)
        assert iterations == [(step + 1) // period for step in range(12)]
        return x.detach()

    torch.testing.assert_close(*(simulate(partial(train, scaled=scaled), PAIR) for scaled in (True, False)))


@pytest.mark.parametrize("change", ["dropout", "batches"])
def test_a_closure_that_changes_is_caught_early(change, device):
    def train(rank, stochastic):
        model = nn.Sequential(nn.Linear(4, 8), nn.Dropout(0.5 * (change == "dropout")), nn.Linear(8, 1))
        optimizer = AdaDQN(model.to(device).parameters(), stochastic=stochastic)
        inputs, calls = torch.randn(16, 4).to(device), []

        def closure():
            optimizer.zero_grad()
            calls.append(loss := (model(inputs) - 1).square().mean())
            loss.backward()
            return loss

        for _ in range(2):
            inputs = torch.randn(16, 4).to(device) if change == "batches" else inputs
            returned = optimizer.step(closure)
        return len(calls), returned is calls[-1]

    with pytest.raises(ValueError, match="stochastic=True"):
        simulate(partial(train, stochastic=None), PAIR)
    assert simulate(partial(train, stochastic=True), PAIR) == [(2, True)] * 2


def test_averaged_holds_the_mean_and_gives_back_each_nodes_own(device):
    def train(rank, peek):
        torch.manual_seed(rank)
        model = nn.Sequential(nn.Linear(3, 3), nn.Sequential(nn.BatchNorm1d(3, affine=False)))
        model.register_buffer("private", torch.full((rank + 1,), float(rank)))
        optimizer = AdaDQN(model.to(device).parameters(), max_local_steps=2, overlap=True)

        def state():
            norm = model[1][0]
            return torch.cat([parameters_to_vector(model.parameters()), norm.running_mean, norm.running_var])

        for step in range(9):
            optimizer.zero_grad()
            model(torch.randn(8, 3).to(device) + rank).pow(3).mean().backward()
            optimizer.step()
            if peek or step == 8:
                own = state()
                with optimizer.averaged(model if step % 2 else None):
                    average = state()
                    with pytest.raises(RuntimeError, match="inside averaged"):
                        optimizer.step()
                assert torch.equal(state(), own)
        return own.detach(), average.detach()

    peeked, plain = (simulate(partial(train, peek=peek), Topology.ring(3)) for peek in (True, False))
    for (own, average), (unpeeked, _) in zip(peeked, plain, strict=True):
        assert torch.equal(own, unpeeked)
        assert torch.equal(average, peeked[0][1])
        torch.testing.assert_close(average, sum(own for own, _ in peeked) / 3)


def test_all_reduce_and_should_stop_give_every_rank_the_same(device):
    def train(rank):
        optimizer = AdaDQN([torch.zeros(1, device=device, requires_grad=True)])
        reduced = [optimizer.all_reduce(float(rank), op) for op in ("mean", "sum", "max", "min")]
        table = optimizer.all_reduce(torch.eye(5, device=device)[rank], "sum").tolist()
        return reduced, table, optimizer.should_stop(False), optimizer.should_stop(rank == 3)

    assert simulate(train, Topology.path(5)) == [([2, 10, 4, 0], [1] * 5, False, True)] * 5


def stepped(device, **settings):
    model = Awkward().to(device)
    optimizer = AdaDQN(model.parameters(), **settings)
    fit(model, optimizer, 1)
    return model, optimizer


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda model, optimizer: (model.half(), optimizer.step()), "dtype or device changed"),
        (lambda model, optimizer: (optimizer.close(), optimizer.step()), "closed"),
        (lambda model, optimizer: optimizer.optimality_error(), "needs full gradients"),
        (lambda model, optimizer: copy.deepcopy(optimizer), "state_dict"),
    ],
)
def test_what_cannot_be_supported_is_refused_clearly(mistake, words, device):
    with pytest.raises((RuntimeError, TypeError), match=words):
        mistake(*stepped(device))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"lr": -1}, "lr must be"),
        ({"topology": 0.1}, "write lr="),
        ({"max_local_steps": 0}, "max_local_steps must be"),
        ({"gossip_rounds": 1.5}, "gossip_rounds must be"),
        ({"compression": "zip"}, "'int8'"),
        ({"on_failure": "ignore"}, "'continue'"),
        ({"timeout": 0}, "timeout must be"),
        ({"stochastic": False, "overlap": True}, "leave one out"),
        ({"stochastic": False}, "needs a closure"),
        ({"local_optimizer": torch.optim.LBFGS}, "LBFGS cannot"),
        ({"local_optimizer": "adam"}, "functools.partial"),
        ({"exchange": "ring"}, "'shared'"),
        ({"exchange": "shared", "overlap": True}, 'pass exchange="gossip"'),
        ({"exchange": "shared", "stochastic": False}, "exchange is for minibatches"),
        ({"adamw_lr": -1e-3}, "adamw_lr must be"),
        ({"adamw_lr": 1e-3, "lr": 0.1}, "leave one out"),
        ({"adamw_lr": 1e-3, "local_optimizer": ADAMW}, "leave one out"),
        ({"adamw_lr": 1e-3, "stochastic": False}, "adamw_lr is for minibatches"),
        ({"model": "net"}, "torch.nn.Module"),
        ({"model": nn.Linear(1, 1)}, "none of the optimizer's parameters"),
    ],
)
def test_bad_settings_are_refused_clearly(settings, words, device):
    with pytest.raises((ValueError, TypeError), match=words):
        stepped(device, **settings)


def test_weights_that_overflow_are_taken_back(exchange, device):
    x = torch.ones(2, device=device, requires_grad=True)
    x.grad = torch.full((2,), 1e15, device=device)
    with pytest.raises(FloatingPointError, match="lower lr"):
        AdaDQN([x], local_optimizer=partial(torch.optim.SGD, lr=1e30), exchange=exchange).step()
    assert x.tolist() == [1, 1]
