"""Running the command line in this process, and the tables that its tests share."""

import contextlib
import csv
import io
import json
import shlex

import numpy as np
import pandas as pd

from torchdqn._cli.main import main


def run(command):
    """The exit code and both outputs."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main(shlex.split(command))
    return code, out.getvalue(), err.getvalue()


def fit(options):
    """On one node, unless the options say otherwise or name a file per rank."""
    nodes = "" if "{rank}" in options else "--nodes 1"
    code, out, err = run(f"fit {nodes} --json --save model.json {options}")
    assert (code, err) == (0, ""), err
    return json.loads(out)


def predict(options, model="model.json"):
    code, out, err = run(f"predict {model} {options}")
    assert code == 0, err
    return list(csv.DictReader(io.StringIO(out)))


def shares(rows):
    return np.array([[float(v) for k, v in row.items() if k.startswith("probability_")] for row in rows])


def refusal(command):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    return err


def patients(rows=60, classes=("ill", "well"), seed=0):
    random = np.random.default_rng(seed)
    signal = random.normal(size=(rows, 3))
    ward = random.permutation(np.arange(rows) % 3)
    score = signal @ [1.5, -1, 0.5] + ward + random.normal(size=rows)
    table = {
        "temp": (37 + signal[:, 0]).round(2),
        "pulse": (75 + 9 * signal[:, 1]).round().astype(int),
        "cost": (2500 + 800 * signal[:, 2]).round(1),
        "ward": np.array(["east", "north", "süd"])[ward],
        "state": np.array(classes)[score.argsort().argsort() * len(classes) // rows],
    }
    return pd.DataFrame(table)
