"""States that release 0.1.0 saved load, and go on as they did in that release. Never write them anew."""

from pathlib import Path

import pytest
import torch
from released import states

SAMPLES = Path(__file__).parent / "released" / "states_v1"


@pytest.mark.parametrize("name", states.PROGRAMS)
def test_a_state_of_version_1_goes_on_as_it_did(name):
    program, sample = states.PROGRAMS[name], states.read(SAMPLES / f"{name}.pt.xz")
    assert {state["optimizer"]["version"] for state in sample["saved"]} == {1}
    tolerance = 1e-10 if program.dtype == torch.float64 else 2e-6  # processors round differently
    torch.testing.assert_close(
        states.resume(program, sample["saved"]), sample["later"], rtol=0, atol=tolerance
    )
