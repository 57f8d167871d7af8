"""Off the CPU, the flat vector and gossip take few operations and waits, and give the CPU's results."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
from mock_device import DEVICE, MockDevice

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods import vectors
from torchdqn._optim.replica.flat import FlatParameters


def gpt(depth, width=16):
    """With a depth of 12, the 148 tensors of GPT-2, narrowed."""
    layer = [(width,), (width,), (width, 3 * width), (3 * width,), (width, width), (width,)]
    layer += [(width,), (width,), (width, 4 * width), (4 * width,), (4 * width, width), (width,)]
    return [(65 * width + 7, width), (width + 5, width), *layer * depth, (width,), (width,)]


def lora(depth, width=32):
    """With a depth of 32, the 448 tensors of rank 8 for Llama's seven matrices, narrowed."""
    sides = [(width, width)] * 4 + [(width, 3 * width)] * 2 + [(3 * width, width)]
    return [shape for inputs, outputs in sides for shape in ((8, inputs), (outputs, 8))] * depth


def make(shapes, dtype, device=DEVICE):
    """The dtype "mixed" is bf16, with the vectors in float32."""
    generator = torch.Generator().manual_seed(0)
    dtypes = [torch.bfloat16 if len(shape) > 1 else torch.float32 for shape in shapes]
    return [
        torch.randn(shape, generator=generator)
        .to(device, own if dtype == "mixed" else dtype)
        .requires_grad_()
        for shape, own in zip(shapes, dtypes, strict=True)
    ]


@pytest.fixture
def short_pieces(monkeypatch):
    """So that the narrowed models have hundreds of pieces, as the real ones have."""
    monkeypatch.setattr(vectors, "PIECE", 128)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, "mixed"], ids=str)
@pytest.mark.parametrize(("model", "depth"), [(gpt, 12), (lora, 32)])
def test_the_flat_vector_reads_and_writes_any_depth_in_a_few_dozen_operations(model, depth, dtype):
    def cost(shapes):
        with MockDevice() as device:
            flat = FlatParameters([{"params": make(shapes, dtype)}])
            device.reset()
            flat.read()
            flat.write()
        return device.operations, device.read_backs

    operations, read_backs = cost(model(depth))
    assert operations <= 40 and read_backs == 0
    assert operations <= cost(model(depth // 2))[0] + 2  # a bucket within the embedding needs no gathering


@pytest.mark.parametrize("dtype", [torch.bfloat16, "mixed"], ids=str)
@pytest.mark.parametrize("device", ["cpu", DEVICE], ids=str)
def test_only_the_weights_that_the_user_changes_lose_their_extra_bits(device, dtype):
    with MockDevice():
        parameters = make(gpt(2), dtype, device)
        parameters += [make([(4, 6)], dtype, device)[0].detach()[:, ::2].requires_grad_()]  # with gaps
        flat = FlatParameters([{"params": parameters}])
        flat.write(expected := flat.x * 1.0001)
        for slot, parameter in list(zip(flat.slots, parameters, strict=True))[::4]:
            parameter.data[-1] = slot.view(expected)[-1] = 7.0
        flat.read()
        assert flat.x.tolist() == expected.tolist()


def test_sharing_the_vector_needs_no_dlpack_which_refuses_all_but_the_current_cuda_device():
    parameters = make(gpt(1), torch.float32, "cpu")
    with mock.patch.object(torch.Tensor, "__dlpack__", side_effect=BufferError):
        flat = FlatParameters([{"params": parameters}])
    flat.x.fill_(3)
    del flat
    assert all(p.untyped_storage().nbytes() == p.nbytes and (p == 3).all() for p in parameters)


@pytest.mark.usefixtures("short_pieces")
@pytest.mark.parametrize(
    ("model", "depth", "dtype", "compression"),
    [(gpt, 24, torch.bfloat16, None), (gpt, 12, torch.float32, "int8"), (lora, 32, torch.bfloat16, "int4")],
)
def test_a_step_of_gossip_takes_a_bounded_number_of_operations(model, depth, dtype, compression):
    def train(rank):
        with MockDevice() as device:
            parameters = make(model(depth), dtype)
            optimizer = AdaDQN(parameters, exchange="gossip", compression=compression, weight_decay=0.1)
            optimizer.should_stop(False)
            for parameter in parameters:
                parameter.grad = parameter.detach() + rank
            for _ in range(2):
                device.reset()
                optimizer.step()
            cost = device.operations, device.read_backs
            optimizer.close()
        return cost

    operations, read_backs = simulate(train, Topology.path(3))[1]
    assert operations < 1000 and read_backs < 70


@pytest.mark.usefixtures("short_pieces")
@pytest.mark.parametrize(
    "settings",
    [
        {"weight_decay": 0.1, "max_local_steps": 2},
        {"compression": "int4", "overlap": True},
        {"compression": "bf16", "local_optimizer": torch.optim.AdamW, "trigger_threshold": 1.5},
    ],
    ids=str,
)
def test_gossip_between_a_cpu_and_another_device_is_that_between_cpus(settings):
    def train(rank, devices):
        with MockDevice() if devices[rank] == DEVICE else nullcontext():
            parameters = make([*gpt(1, width=10), (2, 300), (301,)], torch.float64, devices[rank])
            with AdaDQN(parameters, exchange="gossip", **settings) as optimizer:
                for step in range(5):
                    for index, parameter in enumerate(parameters):
                        unused = index == 3 or (index == 4 and (rank or step == 2))
                        parameter.grad = None if unused else (parameter.detach() * (2 + rank + step)).sin()
                    if step == 3:
                        parameters[0].grad[0] = torch.inf if rank else 1.0
                    optimizer.step()
                return [parameter.detach().cpu() for parameter in parameters], optimizer.stats.bytes_sent

    run = partial(simulate, topology=Topology.path(2))
    expected = run(partial(train, devices=["cpu", "cpu"]))
    torch.testing.assert_close(run(partial(train, devices=["cpu", DEVICE])), expected, rtol=0, atol=1e-12)


@pytest.mark.usefixtures("short_pieces")
def test_a_long_vector_is_measured_in_a_few_operations():
    a, b = torch.randn(2, 1000 * vectors.PIECE + 1, generator=torch.Generator().manual_seed(0))
    with MockDevice() as device:
        x, y = a.to(DEVICE), b.to(DEVICE)
        scratch = x.new_empty(vectors.piece_length(x))
        device.reset()
        results = vectors.dot(x, y), vectors.distance(x, y, scratch)
    assert results == pytest.approx(
        (float(a.double() @ b.double()), float((a - b).double().norm())), rel=1e-4
    )
    assert device.operations < 30 and device.read_backs < 10
