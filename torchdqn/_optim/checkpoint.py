"""The format of ``state_dict()``, and the checks on loading one."""

from typing import Any, TypedDict

VERSION = 1


class Saved(TypedDict):
    """What ``state_dict()`` holds beside torch's ``state`` (empty) and ``param_groups``."""

    version: int
    identity: dict[str, Any]  # rank, topology, model and settings: what must match on loading
    mode: str | None  # None before the first step
    interrupted: bool  # saved after a failure, so the ranks' states need not fit together
    progress: dict[str, Any]
    traffic: dict[str, int]
    engine: dict[str, Any] | None


def checked(state_dict: Any, identity: dict[str, Any], modes: tuple[str, ...]) -> Saved:
    """The saved part of ``state_dict``, if an optimizer of this identity can go on from it."""
    if not isinstance(state_dict, dict) or "version" not in state_dict:
        raise ValueError(
            "this is not a state_dict of a torchdqn optimizer: to start from another optimizer's "
            "checkpoint, load only the model's weights"
        )
    if state_dict["version"] != VERSION:
        raise ValueError(
            f"the state_dict has format version {state_dict['version']!r}, but this release of torchdqn "
            f"reads version {VERSION}: upgrade torchdqn"
        )
    if missing := sorted({*Saved.__annotations__, "param_groups"} - state_dict.keys()):
        raise ValueError(f"the state_dict lacks {', '.join(missing)}: load it whole, as it was saved")
    # Only the saved keys count, so that a release with more settings still opens it.
    for key, saved in state_dict["identity"].items():
        if identity.get(key) != saved:
            raise ValueError(
                f"the state_dict does not fit this optimizer: {key} is {saved} there and {identity.get(key)} "
                "here. Each rank must load its own checkpoint, with the same model, graph and settings; "
                "to change those, load only the model's weights"
            )
    if state_dict["mode"] not in (None, *modes):
        raise ValueError(
            f"the state_dict comes from {state_dict['mode']} mode, which this optimizer is not in: "
            "set stochastic as it was, or load only the model's weights"
        )
    saved_part: Saved = {key: state_dict[key] for key in Saved.__annotations__}  # type: ignore[assignment]
    return saved_part
