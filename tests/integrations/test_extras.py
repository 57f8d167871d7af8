"""The trainers' packages are optional."""

import importlib
import sys

import pytest


@pytest.mark.parametrize("package", ["lightning", "transformers"])
def test_a_missing_package_is_named_with_the_cure(package, monkeypatch):
    for name in ("lightning", "lightning.pytorch", "accelerate", "accelerate.optimizer", "transformers"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"torchdqn.integrations.{package}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {package}"):
        importlib.import_module(f"torchdqn.integrations.{package}")
