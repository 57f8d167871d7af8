"""What a log says of its run, beside the curves."""

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import summary

from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import world_of


def describe(optimizer: DecentralizedOptimizer) -> list[Summary]:
    """A table of the settings, and on rank 0 a picture of the graph."""
    settings = {**optimizer.settings, "rank": optimizer.rank, "topology": optimizer.topology}
    if (site := world_of(optimizer).site) is not None:
        settings["sites, by rank"] = ", ".join(f"{rank} {name}" for rank, name in enumerate(site.names))
    rows = [f"| `{name}` | `{value}` |" for name, value in settings.items()]
    summaries = [summary.text("settings", "\n".join(["| setting | value |", "| --- | --- |", *rows]))]
    if optimizer.rank == 0:
        from .picture import draw  # only this rank pays for importing matplotlib

        summaries.append(summary.image("topology", draw(optimizer.topology), dataformats="HWC"))
    return summaries
