"""``identity=``, and the warning for modules of other classes."""

import numpy as np
import pytest
import torch
from small_models import PAIR, fit, mlp
from torch import nn

from torchdqn import AdaDQN, simulate

WORDS = {f"word{number}": number for number in range(5000)}


def train_with(*identities):
    def train(rank):
        model = mlp()
        with AdaDQN(model.parameters(), stochastic=True, identity=identities[rank]) as optimizer:
            fit(model, optimizer, 1)
            return optimizer.stats

    return simulate(train, PAIR)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"labels": ["no", "yes"]}, {"labels": ["yes", "no"]}, r"identity\['labels'\].*\"yes\", \"no\""),
        ({"a": 1, "unit": "mg"}, {"a": 1}, r"identity\['unit'\].*\"mg\""),
        ({"unit": None}, None, r"identity\['unit'\]"),
        ({"words": WORDS}, {"words": WORDS | {"word999": 0}}, r"identity\['words'\]"),
    ],
    ids=["order", "missing key", "no identity", "far into a long value"],
)
def test_the_error_names_the_key_that_differs(first, second, message):
    with pytest.raises(ValueError, match=message):
        train_with(first, second)


def test_equal_values_may_differ_in_form_and_travel_as_a_hash():
    first = {"a": (1, 2.5), "b": {"x", "y", 3}, "c": torch.tensor([0.5]), "words": WORDS}
    second = {"words": dict(reversed(WORDS.items())), "c": [np.float32(0.5)], "b": {3, "y", "x"}}
    for stats in train_with(first, second | {"a": np.array([1, 2.5])}):
        assert stats.steps == 1
        assert stats.control_bytes_sent < 3000


@pytest.mark.parametrize(
    ("identity", "message"), [(["no", "yes"], "must be a dict"), ({"f": [len]}, r"identity\['f'\] holds a")]
)
def test_what_cannot_be_compared_is_refused_at_once(identity, message):
    with pytest.raises(TypeError, match=message):
        AdaDQN(mlp().parameters(), identity=identity)


def test_modules_of_other_classes_get_a_warning_but_a_wrapper_does_not(recwarn):
    def train(rank, change):
        model = change(mlp()) if rank else mlp()
        with AdaDQN(model.parameters(), stochastic=True, model=model) as optimizer:
            fit(model, optimizer, 1)

    simulate(lambda rank: train(rank, lambda model: torch.compile(model, backend="eager")), PAIR)
    assert not [each for each in recwarn if "models differ" in str(each.message)]
    with pytest.warns(
        UserWarning, match="rank . has (Tanh where rank 1 has ReLU|ReLU where rank 0 has Tanh)"
    ):
        simulate(lambda rank: train(rank, lambda model: nn.Sequential(model[0], nn.ReLU(), model[2])), PAIR)
