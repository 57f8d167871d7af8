"""For ``fit``: each site's standardised examples, and a report of what was done to the tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._tables.table import Table
from .._text import show
from .agreement import Agreement, agree, having
from .cells import listed
from .choices import Choices
from .encoding import GAP, Encoding
from .features import Examples
from .pooling import Sites
from .roles import Role
from .scaling import Scaling, fit_scaling, standardise


@dataclass(frozen=True, eq=False)
class Prepared:
    encoding: Encoding
    scaling: Scaling
    examples: Examples  # this site's, standardised
    class_sizes: list[int]  # over all sites
    report: dict[str, Any]  # for the summary and the JSON


def prepare(table: Table, choices: Choices, sites: Sites) -> Prepared:
    """Every site calls this with its own table, and all get the same encoding and scaling."""
    agreed = agree(table, choices, sites)
    examples, scaling = _standardised(agreed, choices.standardise, sites)
    encoding, roles, sizes = agreed.encoding, agreed.roles, list(agreed.classes.rows.values())
    unlabelled, remarks = zip(*sites.gather([agreed.unlabelled, agreed.notes]), strict=True)
    report = {
        "label": encoding.label,
        "label_is_guess": agreed.is_guess,
        "other_possible_labels": agreed.other_labels,
        "classes": encoding.classes,
        "class_sizes": sizes,
        "features": encoding.width,
        "encoded": {name: ["False", "True"] for name in having(roles, Role.TRUTH)} | encoding.categories,
        "indicators": list(encoding.categories),
        "filled": {name: {"cells": n, "value": encoding.numbers[name]} for name, n in agreed.gaps.items()}
        | {
            name: {"cells": tally.rows[GAP], "value": None}
            for name, tally in agreed.categories.items()
            if GAP in tally.rows
        },
        "left_out": {name: role.value for name, role in roles.items() if not role.is_used},
        "rows_without_label": sum(unlabelled),
        "notes": [*(note for site in remarks for note in site), *_warnings(agreed)],
    }
    return Prepared(encoding, scaling, examples, sizes, report)


def _standardised(agreed: Agreement, wanted: bool, sites: Sites) -> tuple[Examples, Scaling]:
    encoding, examples, features = agreed.encoding, agreed.examples, agreed.examples.features
    if encoding.indices is None:
        rows, names = sum(agreed.classes.rows.values()), list(encoding.numbers)
        is_truth = np.array([agreed.roles[name] is Role.TRUTH for name in names], dtype=bool)
        uses = [
            agreed.categories[name].rows[v] for name, values in encoding.categories.items() for v in values
        ]
        return examples, standardise(features, names, is_truth, np.array(uses) / rows, rows, sites, wanted)
    if not wanted:
        return examples, Scaling(np.zeros(features.width), np.ones(features.width))
    scaling = fit_scaling(features.sparse, sites.add_up)
    return replace(examples, features=replace(features, sparse=scaling.apply(features.sparse))), scaling


def _warnings(agreed: Agreement) -> list[str]:
    notes = [
        f"{show(name)} has {len(tally.rows):,} categories, of which only the {kept:,} commonest count"
        for name, tally in agreed.categories.items()
        if (kept := len(agreed.encoding.categories[name])) < len(tally.rows)
    ]
    tallies = {"the label": agreed.classes} | {show(name): each for name, each in agreed.categories.items()}
    for subject, tally in tallies.items():
        pairs = [
            f"{show(other)} as {show(value)}" for value, rest in tally.variants.items() for other in rest
        ]
        if pairs:
            notes.append(f"in {subject}, took {listed(pairs)}")
    if lone := [show(name) for name, rows in agreed.classes.rows.items() if rows == 1]:
        cure = "check for a typing error, or a row that is no data"
        notes.append(f"only one row has the class {listed(lone)}: {cure}")
    return notes
