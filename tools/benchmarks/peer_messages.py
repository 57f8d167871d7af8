"""How the compressing peers average a flat vector over the default process group."""

import math

import scipy.fft
import torch
import torch.distributed as dist
from torch.nn.functional import pad

BLOCK = 64  # values that share a scale, and the side of a chunk


def half_mean(vector):
    vector = vector.half()
    dist.all_reduce(vector)
    return vector.float() / dist.get_world_size()


class QuantisedMean:
    """Each rank sums one share and sends it back, so the bytes are a ring's. Both roundings are fed back."""

    def __init__(self, bits):
        self._bits, self._error = bits, 0
        self._shifts = torch.arange(0, 8, bits, dtype=torch.uint8)[:, None]

    def __call__(self, vector):
        ranks = dist.get_world_size()
        own = pad(vector, (0, -len(vector) % (ranks * BLOCK))).view(ranks, -1, BLOCK) + self._error
        sent = self._packed(own)
        dist.all_to_all_single(received := torch.empty_like(sent), sent)
        share = self._unpacked(received).sum(0)
        dist.all_gather(list(received), self._packed(share))
        total = self._unpacked(received)
        self._error = own - self._unpacked(sent)
        self._error[dist.get_rank()] += share - total[dist.get_rank()]
        return total.view(-1)[: len(vector)] / ranks

    def _packed(self, blocks):
        half = 2 ** (self._bits - 1)
        if self._bits == 2:
            steps = blocks.square().mean(-1, keepdim=True).sqrt()  # the best for normal values
        else:
            steps = blocks.abs().amax(-1, keepdim=True) / (half - 0.5)
        steps = steps.clamp(min=1e-30).bfloat16()
        levels = (blocks / steps + half).clamp(0, 2 * half - 1).to(torch.uint8)
        packed = (levels.unflatten(-1, (len(self._shifts), -1)) << self._shifts).sum(-2, dtype=torch.uint8)
        return torch.cat([steps.view(torch.uint8), packed], -1)

    def _unpacked(self, data):
        levels = ((data[..., None, 2:] >> self._shifts) & (2**self._bits - 1)).flatten(-2)
        return (levels + (0.5 - 2 ** (self._bits - 1))) * data[..., :2].contiguous().view(torch.bfloat16)


class SparseMean:
    """Each rank sends the largest entries of each 64 x 64 chunk of its residual, and takes them out of it.

    An entry is averaged over the ranks that sent it. The messages are not packed: see ``sparse_bits``.
    """

    def __init__(self, model, entries, decay, cosines=False, in_two_bits=False):
        self._entries, self._decay, self._in_two_bits = entries, decay, in_two_bits
        self._places = chunked_places(model)
        self._order = self._places.view(-1).argsort()[: sum(p.numel() for p in model.parameters())]
        cosine_basis = scipy.fft.dct(torch.eye(BLOCK).numpy(), norm="ortho", axis=0)
        self._basis = torch.tensor(cosine_basis) if cosines else None
        self._residual = torch.zeros(len(self._places), BLOCK * BLOCK)

    def __call__(self, vector):
        chunks = pad(vector, (0, 1))[self._places]
        if self._basis is not None:  # it is orthonormal, so the residual may stay in it
            chunks = self._basis @ chunks @ self._basis.T
        residual = self._residual.mul_(self._decay).add_(chunks.flatten(1))
        places = residual.abs().topk(self._entries, sorted=False).indices
        values = residual.gather(1, places)
        if self._in_two_bits:
            values = _two_sizes(values)
        residual.scatter_add_(1, places, -values)
        mean = torch.zeros_like(residual)
        mean.scatter_reduce_(1, _gathered(places), _gathered(values), "mean", include_self=False)
        if self._basis is not None:
            mean = self._basis.T @ mean.view_as(chunks) @ self._basis
        return mean.reshape(-1)[self._order]


def chunked_places(model):
    """Where each chunk's entries lie in the flat vector, with padding behind it. Vectors share chunks."""
    parameters = list(model.parameters())
    sizes = [p.numel() for p in parameters]
    places = [
        part.view_as(p) for part, p in zip(torch.arange(sum(sizes)).split(sizes), parameters, strict=True)
    ]
    vectors = torch.cat([part for part in places if part.ndim == 1])
    matrices = [part for part in places if part.ndim == 2]
    matrices.append(pad(vectors, (0, -len(vectors) % BLOCK), value=sum(sizes)).view(-1, BLOCK))
    padded = [pad(m, (0, -m.shape[1] % BLOCK, 0, -len(m) % BLOCK), value=sum(sizes)) for m in matrices]
    return torch.cat([m.unfold(0, BLOCK, BLOCK).unfold(1, BLOCK, BLOCK).flatten(0, 1) for m in padded])


def sparse_bits(entries, value_bits):
    """The size of one chunk's message, if its places were coded perfectly."""
    return entries * value_bits + math.log2(math.comb(BLOCK * BLOCK, entries))


def _two_sizes(values):
    """Each value as its sign times the mean size of the larger or of the smaller ones in its chunk."""
    sizes = values.abs()
    large = sizes > sizes.mean(1, keepdim=True)
    means = [(sizes * m).sum(1, keepdim=True) / m.sum(1, keepdim=True).clamp(min=1) for m in (large, ~large)]
    return values.sign() * torch.where(large, *means)


def _gathered(tensor):
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor)
    return torch.cat(parts, 1)
