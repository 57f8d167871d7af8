"""From version 2 to 3, which adds the weight and more of the shared exchange's state, and changes nothing."""

from typing import Any

from ..._topology.topology import Topology


def upgraded(state: dict[str, Any], _: Topology) -> dict[str, Any]:
    state = state | {"version": 3, "weight": None}
    if state["engine"] is None or state["choices"].get(state["mode"], {}).get("exchange") != "shared":
        return state
    common, own = (state["engine"]["method"][part] for part in ("common", "own"))
    added = {
        "plan": common["plan"] | {"long_side": 8192},
        "bases": [basis and basis | {"other_basis": None} for basis in common["bases"]],
        "is_calibrated": False,
    }
    method = {"common": common | added, "own": own and own | {"peak": 0.0, "bounded": 0}}
    return state | {"engine": state["engine"] | {"method": method}}
