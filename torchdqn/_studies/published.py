"""The settings and results that Wu and Wang print. Tuples of four follow ``DATASETS``."""

from typing import Any, NamedTuple

DATASETS = ("mushrooms", "ijcnn1", "w8a", "a9a")
NODES, DENSITY = 10, 5 / 9


class Entry(NamedTuple):
    method: str
    lr: float
    settings: tuple[tuple[str, Any], ...]


_DECAY = (0.25, 0.25, 0.25, 0.2)
_ABLATION: list[tuple[str, dict[str, Any]]] = [
    ("fixed-dqn", {"lr": (0.22, 0.32, 0.26, 0.34), "max_local_steps": 1, "gossip_rounds": 1}),
    ("fixed-dqn", {"lr": (0.82, 0.86, 0.3, 0.88), "max_local_steps": 5, "gossip_rounds": 5}),
    ("adacomp-dqn", {"lr": (0.74, 0.6, 0.44, 0.69)}),
    ("adacomm-dqn", {"lr": (0.58, 0.4, 0.4, 0.72), "trigger_decay": _DECAY}),
    ("paper", {"lr": (0.89, 0.88, 0.89, 0.88), "trigger_decay": _DECAY}),
]
# Iterations, volume, gradients and seconds to an error of 1e-10: a row for each data set, in the order above.
_RESULTS = [
    [(92, 1236480, 920, 0.3497), (14, 940800, 700, 0.2584), (14, 940800, 480, 0.1862),
     (14, 624960, 700, 0.2471), (14, 636496, 520, 0.2013)],
    [(54, 142560, 540, 0.6992), (13, 171600, 650, 0.7380), (13, 171600, 370, 0.4573),
     (14, 102564, 700, 0.8250), (14, 101992, 300, 0.3963)],
    [(72, 2592000, 720, 1.0023), (13, 2340000, 650, 0.8368), (14, 2520000, 500, 0.6560),
     (14, 1443600, 700, 0.8918), (14, 1446600, 340, 0.4697)],
    [(52, 767520, 520, 0.5389), (12, 885600, 600, 0.5365), (12, 885600, 330, 0.3347),
     (11, 484374, 550, 0.5124), (11, 482406, 240, 0.2484)],
]  # fmt: skip
_LOGISTIC: list[tuple[str, dict[str, Any]]] = [
    ("et-dogt", {"lr": (0.09, 0.1, 0.12, 0.09), "trigger_ratio": (1.3, 1.6, 1.4, 1.5)}),
    (
        "detno",
        {
            "lr": (0.06, 0.1, 0.08, 0.08),
            "link_weight": (0.11, 0.1, 0.11, 0.1),
            "trigger_scale": 0.9,
            "trigger_decay": (0.05, 0.001, 0.003, 0.01),
        },
    ),
    ("lsgt", {"lr": (0.015, 0.02, 0.019, 0.018)}),
    ("gta", {"lr": (0.15, 0.18, 0.14, 0.15)}),
    _ABLATION[-1],
]
# Pairs are for a_p = 10 and 1000.
_QUADRATIC: list[tuple[str, dict[str, Any]]] = [
    ("et-dogt", {"lr": (0.062, 0.022), "trigger_ratio": (1.4, 1.9)}),
    (
        "detno",
        {
            "lr": (0.04, 0.0062),
            "link_weight": (0.1, 0.09),
            "trigger_scale": (0.9, 1.0),
            "trigger_decay": (0.9, 0.98),
        },
    ),
    ("lsgt", {"lr": (0.011, 0.0044)}),
    ("gta", {"lr": (0.15, 0.024)}),
    ("paper", {"lr": (0.29, 0.14), "trigger_decay": (0.26, 0.5)}),
]


def ablation(dataset: str) -> list[Entry]:
    return _column(_ABLATION, _index(dataset))


def ablation_results(dataset: str) -> list[tuple[int, int, int, float]]:
    """In the order of ``ablation``. Empty for data that the paper does not use."""
    return _RESULTS[DATASETS.index(dataset)] if dataset in DATASETS else []


def logistic(dataset: str) -> list[Entry]:
    return _column(_LOGISTIC, _index(dataset))


def quadratic(largest_eigenvalue: int) -> list[Entry]:
    return _column(_QUADRATIC, (10, 1000).index(largest_eigenvalue))


def _index(dataset: str) -> int:
    """Other data gets the settings of mushrooms."""
    return DATASETS.index(dataset) if dataset in DATASETS else 0


def _column(rows: list[tuple[str, dict[str, Any]]], index: int) -> list[Entry]:
    entries = []
    for method, row in rows:
        settings = {name: value[index] if isinstance(value, tuple) else value for name, value in row.items()}
        entries.append(Entry(method, settings.pop("lr"), tuple(settings.items())))
    return entries
