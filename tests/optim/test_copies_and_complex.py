"""As with Adam, a model that holds its optimizer can be copied, and complex parameters train."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from small_models import MINIBATCH_MODES, MODES, PAIR, fit, mlp, vector
from torch import nn

from torchdqn import AdaDQN, baselines, simulate


def through_a_file(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


COPIERS = {
    "deepcopy": copy.deepcopy,
    "AveragedModel": lambda model: torch.optim.swa_utils.AveragedModel(model).module,
    "torch.save": through_a_file,
    "a copy of a copy": lambda model: pickle.loads(pickle.dumps(copy.deepcopy(model))),
}


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_model_that_holds_its_optimizer_is_copied_with_the_state(mode, copier):
    def train(rank):
        model = mlp()
        model.optimizer = AdaDQN(model.parameters(), model=model, **mode)
        model.scheduler = torch.optim.lr_scheduler.StepLR(model.optimizer, 10)
        COPIERS[copier](model)
        fit(model, model.optimizer, 3, rank)
        if rank:
            COPIERS[copier](model)  # on one rank alone
        other, before = COPIERS[copier](model), vector(model)
        fit(model, model.optimizer, 3, rank)
        assert torch.equal(vector(other), before)
        assert other.optimizer.param_groups[0]["params"][0] is other[0].weight
        assert other.scheduler.optimizer is other.optimizer
        with pytest.raises(RuntimeError, match="make a new optimizer"):
            other.optimizer.step()
        optimizer = AdaDQN(other.parameters(), **mode)
        optimizer.load_state_dict(other.optimizer.state_dict())
        fit(other, optimizer, 3, rank)
        assert torch.equal(vector(other), vector(model))

    simulate(train, PAIR)


def spectral(dtype=torch.cfloat):
    """After a real parameter of odd size: a number, a vector, a transposed matrix and a frozen vector."""
    generator = torch.Generator().manual_seed(0)
    number, bias, matrix, frozen = (
        torch.randn(shape, dtype=dtype, generator=generator) for shape in ((), (3,), (5, 3), (3,))
    )
    return [*map(nn.Parameter, (torch.ones(3), number, bias, matrix.T)), nn.Parameter(frozen, False)]


def descend(parameters, optimizer, steps, target=1 + 2j, conjugate=False):
    def closure():
        optimizer.zero_grad()
        real, *others, _ = parameters
        others = [p if p.is_complex() else torch.view_as_complex(p.view(-1, 2)) for p in others]
        errors = [real - 2, *((p.conj() - target.conjugate() if conjugate else p - target) for p in others)]
        loss = sum(error.abs().square().sum() for error in errors)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return [parameter.detach() for parameter in parameters]


@pytest.mark.parametrize("mode", MINIBATCH_MODES, ids=str)
def test_complex_parameters_follow_the_plain_local_optimizer(mode):
    def run(make):
        return descend(parameters := spectral(), make(parameters), 8)

    adam = partial(torch.optim.Adam, lr=0.1)
    for result in simulate(lambda _: run(partial(AdaDQN, local_optimizer=adam, **mode)), PAIR):
        torch.testing.assert_close(result, run(adam))


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble], ids=str)
@pytest.mark.parametrize(
    "make",
    [*(partial(AdaDQN, **mode) for mode in MODES), partial(baselines.create, "extra", topology=None, lr=0.1)],
    ids=["shared", "gossip", "full", "baseline"],
)
def test_complex_parameters_start_equal_resume_and_train_as_their_real_pairs_would(make, dtype):
    def pairs(parameter):
        values = torch.view_as_real(parameter.detach()) if parameter.is_complex() else parameter.detach()
        return nn.Parameter(values.flatten() if parameter.ndim < 2 else values, parameter.requires_grad)

    def train(rank, as_pairs):
        parameters = spectral(dtype)
        for parameter in parameters:
            parameter.data = parameter.data.contiguous() + rank
        parameters = list(map(pairs, parameters)) if as_pairs else parameters
        go = partial(descend, target=2 + 0j if rank else 4j, conjugate=True)
        go(parameters, optimizer := make(parameters), 3)
        again, state = copy.deepcopy(parameters), optimizer.state_dict()
        (resumed := make(again)).load_state_dict(state)
        torch.testing.assert_close(go(parameters, optimizer, 2), go(again, resumed, 2), rtol=0, atol=0)
        with optimizer.averaged():
            return list(map(pairs, copy.deepcopy(parameters)))

    results = simulate(partial(train, as_pairs=False), PAIR)
    torch.testing.assert_close(results, simulate(partial(train, as_pairs=True), PAIR))
    moved = [not torch.equal(now, pairs(p)) for now, p in zip(results[1], spectral(dtype), strict=True)]
    assert moved == [True] * 4 + [False]
