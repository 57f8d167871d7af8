"""The format of ``state_dict()``, and the checks on loading one."""

from typing import Any, TypedDict, cast

from ..._topology.topology import Topology
from ..engines.plans import Plan
from ..migrations import VERSION, migrated
from .descriptions import SIZE
from .flat import Groups

RANK, TOPOLOGY = "the rank", "the topology (graph)"
_ANY_RANK = "any rank"


class Saved(TypedDict):
    """What ``state_dict()`` holds beside torch's ``param_groups``."""

    version: int
    identity: dict[str, Any]  # rank, topology, model and the settings as given: what must match on loading
    choices: dict[str, dict[str, Any]]  # by mode, what the settings that were left open stand for
    mode: str | None  # None before the first step
    trained: list[int]  # the numbers of the parameters that the engine's state covers
    interrupted: bool  # saved after a failure, so the ranks' states need not fit together
    weight: float | None  # this node's; the method starts afresh if it resumes with another
    progress: dict[str, Any]
    traffic: dict[str, int]
    engine: dict[str, Any] | None


def laid_out(saved: Saved, numbers: list[int], is_portable: bool) -> dict[str, Any]:
    """The keys of ``state_dict()`` for the parameters with these numbers. Each tensor appears in it once.

    The engine's state lies within torch's ``state``, because ``torch.distributed.checkpoint`` keeps nothing
    else. That reads only the keys that a new optimizer's state has too, but takes a tuple whole. Of the
    ranks' values for one key it keeps one, hence a key for what they have in common and a key for each rank.
    """
    header = {key: value for key, value in saved.items() if key != "engine"}
    common, own = None, saved["engine"]
    if own is not None and is_portable:
        common, own = _with_own(own, None), own["method"]["own"]
    state: dict[int, dict[str, Any]] = {number: {"step": saved["progress"]["steps"]} for number in numbers}
    state[numbers[0]] |= {
        _ANY_RANK: (header | {"common": common},),
        f"rank {saved['identity'][RANK]}": (header | {"own": own},),
    }
    return {"state": state, **header}


def record_of(state_dict: Any, rank: int | None = None) -> dict[str, Any]:
    """The ``Saved`` in a ``state_dict`` of any version. From the parts of several ranks, that of ``rank``."""
    whole = state_dict if isinstance(state_dict, dict) else {}
    entries = whole["state"].values() if isinstance(whole.get("state"), dict) else ()
    entry = next((entry for entry in entries if isinstance(entry, dict) and _ANY_RANK in entry), None)
    if "version" in whole and ("engine" in whole or entry is None):
        return whole
    if entry is None:
        raise ValueError(
            "this is not a state_dict of a torchdqn optimizer: to start from another optimizer's "
            "checkpoint, load only the model's weights"
        )
    common = entry[_ANY_RANK][0]
    own = entry.get(f"rank {common['identity'][RANK] if 'version' in whole else rank}", [common])[0]
    # Where the checkpoint had nothing for this rank, its key still holds what it held before.
    record: dict[str, Any] = own if own["progress"]["steps"] == common["progress"]["steps"] else common
    if "engine" not in record:  # release 0.2.0 put all under both keys
        engine, part = common.get("common"), record.get("own")
        record = record | {"engine": part if engine is None else _with_own(engine, part)}
    return whole | {"engine": record["engine"]} if "version" in whole else record


def checked(
    state_dict: Any, identity: dict[str, Any], plan: Plan, topology: Topology, has_roster: bool
) -> Saved:
    """The saved part of ``state_dict`` in today's format, if an optimizer like this can go on from it.

    In a network that ``has_roster`` the graph may have changed since, for any method.
    """
    record = record_of(state_dict, identity[RANK])
    if record["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"the state_dict has format version {record['version']!r}, but this release of torchdqn "
            f"reads versions up to {VERSION}: upgrade torchdqn"
        )
    if "param_groups" not in state_dict:
        raise ValueError("the state_dict lacks 'param_groups': load it whole, as it was saved")
    try:
        # A state is portable only from version 2 on, and a migration may need the graph of the run.
        portable = record["version"] > 1 and plan.is_portable(record["mode"], record["choices"])
        differences = [key for key in (RANK, TOPOLOGY) if record["identity"][key] != identity[key]]
        regrouped = has_roster and differences == [TOPOLOGY] and record["version"] > 1
        if differences and not (portable or regrouped):
            raise _misfit(differences[0], record["identity"], identity)
        record = migrated(record, topology)
        saved = cast(Saved, {key: record[key] for key in Saved.__annotations__})
    except KeyError as missing:
        raise ValueError(f"the state_dict lacks {missing}: load it whole, as it was saved") from None
    # Only the saved keys count, so that a release with more settings still opens it.
    for key, value in saved["identity"].items():
        if key not in differences and identity.get(key) != value:
            raise _misfit(key, saved["identity"], identity)
    plan.require_compatible(saved["mode"], saved["choices"])
    if differences and not portable:
        saved["interrupted"] = True
    elif differences and (engine := saved["engine"]) is not None:
        saved["engine"] = _with_own(engine, None)
    return saved


def require_same_groups(theirs: Groups, mine: Groups) -> None:
    there, here = ([len(group["params"]) for group in groups] for groups in (theirs, mine))
    if there != here:
        raise ValueError(
            f"the parameter groups hold {there} tensors there and {here} here, so the saved state does not "
            "fit this optimizer: make the same groups, or load only the model's weights"
        )


def _with_own(engine: dict[str, Any], own: Any) -> dict[str, Any]:
    return engine | {"method": engine["method"] | {"own": own}}


def _misfit(key: str, theirs: dict[str, Any], mine: dict[str, Any]) -> ValueError:
    cure = "use the same model and settings"
    if key in (RANK, TOPOLOGY):
        cure = "with this method each rank must load its own state, on the same graph"
    elif key == SIZE:
        cure += ", and repeat any add_param_group before loading"
    return ValueError(
        f"{key} is {theirs[key]} there and {mine.get(key)} here, so the saved state does not fit this "
        f"optimizer: {cure}, or load only the model's weights"
    )
