"""``torchdqn fit`` against scikit-learn's usual pipeline, for docs/fit.md.

python tools/benchmarks/fit_tables.py accuracy [--data-dir DIR]
python tools/benchmarks/fit_tables.py speed
"""

import argparse
import bz2
import contextlib
import io
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from torchdqn._cli.main import main as torchdqn

BUNDLED = ("wine", "iris", "digits", "breast_cancer")


def fit(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        code = torchdqn(["fit", *map(str, words), "--json"])
    if code:
        sys.exit(f"torchdqn fit ended with code {code}")
    return json.loads(out.getvalue())


def usual_pipeline():
    columns = ColumnTransformer(
        [("numbers", SimpleImputer(strategy="median"), make_column_selector(dtype_include="number"))],
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    return make_pipeline(columns, StandardScaler(), LogisticRegression(max_iter=5000))


def untidy_split(name, seed, folder):
    """Save a bundled set as a spreadsheet user might, and return scikit-learn's accuracy on the tidy rows.

    The files have a title, semicolons, decimal commas, Windows-1252, gaps in 3% of the cells, an ID that
    gives the class away, free text, an empty column and a column of words. The peer gets none of the traps.
    """
    bundle, random = getattr(datasets, f"load_{name}")(as_frame=True), np.random.default_rng(seed)
    order = np.argsort(bundle.target.to_numpy(), kind="stable")
    rows = bundle.data.iloc[order].mask(random.random(bundle.data.shape) < 0.03)
    rows["région"] = random.choice(["north", "south", "Île"], len(rows))
    labels = pd.Series(bundle.target_names[bundle.target.iloc[order]], rows.index).astype(str)
    untidy = rows.assign(
        remarks=[f"seen by the lab on visit {n}" for n in range(len(rows))], spare="", kind=labels
    )
    untidy.insert(0, "Sample ID", np.arange(len(rows)) + 1001)
    train, test = train_test_split(rows.index, test_size=0.3, random_state=seed, stratify=labels)
    for file, part in ("train.csv", train), ("test.csv", test):
        text = untidy.loc[part].to_csv(sep=";", decimal=",", index=False, na_rep="n/a")
        (folder / file).write_text(f"Export of {name}\n\n{text}", encoding="cp1252")
    return usual_pipeline().fit(rows.loc[train], labels[train]).score(rows.loc[test], labels[test])


def libsvm_split(name, seed, folder, data_dir):
    def lines(file):
        return bz2.decompress((data_dir / f"{file}.bz2").read_bytes()).splitlines()

    if name == "a9a":
        train, test = lines("a9a"), lines("a9a.t")
    else:
        train, test = train_test_split(lines(name), test_size=0.3, random_state=seed)
    (folder / "train").write_bytes(b"\n".join(train))
    (folder / "test").write_bytes(b"\n".join(test))
    x, y, test_x, test_y = datasets.load_svmlight_files([folder / "train", folder / "test"])
    peer = make_pipeline(StandardScaler(), LogisticRegression(max_iter=5000))
    return peer.fit(x.toarray(), y).score(test_x.toarray(), test_y)


def accuracy(arguments, folder):
    print("| data | scikit-learn | fit | largest shortfall in one split | iterations |")
    for name in (*BUNDLED, *(("a9a", "german.numer") if arguments.data_dir else ())):
        runs = []
        for seed in range(1 if name == "a9a" else arguments.splits):
            if name in BUNDLED:
                theirs, suffix = untidy_split(name, seed, folder), ".csv"
            else:
                theirs, suffix = libsvm_split(name, seed, folder, arguments.data_dir), ""
            ours = fit(
                folder / f"train{suffix}", "--test", folder / f"test{suffix}", "--partition", "by-label"
            )
            runs.append((100 * theirs, 100 * ours["test_accuracy"], ours["iterations"]))
        theirs, ours, iterations = np.mean(runs, axis=0)
        shortfall = max(0, *(run[0] - run[1] for run in runs))
        print(f"| {name} | {theirs:.2f} | {ours:.2f} | {shortfall:.2f} | {iterations:.0f} |", flush=True)


def write_large(path, rows, columns):
    """Correlated features in different units, with six digits each."""
    random = np.random.default_rng(0)
    mixing = np.eye(columns) + random.normal(size=(columns, columns)) / np.sqrt(columns) / 2
    features = random.normal(size=(rows, columns)) @ mixing
    labels = features @ random.normal(size=columns) / 3 + random.logistic(size=rows) > 1
    table = np.column_stack([(features + 3) * np.logspace(-1, 3, columns), labels])
    header = ",".join([*(f"x{number}" for number in range(columns)), "label"])
    np.savetxt(path, table, fmt="%.6g", delimiter=",", header=header, comments="")


def memory(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(contender, path):
    """One run in this process, after all imports."""
    import torch._dynamo  # noqa: F401 (torch.optim imports it when the first optimizer is made)

    before, wall, cpu = memory("VmRSS"), time.perf_counter(), time.process_time()
    if contender == "fit":
        score = fit(path)["accuracy"]
    else:
        features = pd.read_csv(path)
        labels = features.pop("label")
        score = (
            make_pipeline(StandardScaler(), LogisticRegression())
            .fit(features, labels)
            .score(features, labels)
        )
    print(
        json.dumps(
            [time.perf_counter() - wall, time.process_time() - cpu, memory("VmHWM") - before, 100 * score]
        )
    )


def speed(arguments, folder):
    path = folder / "large.csv"
    write_large(path, arguments.rows, 30)
    runs = {"scikit-learn": [], "fit": []}
    for _ in range(arguments.repeats):
        for contender, results in runs.items():
            command = [sys.executable, __file__, "measure", contender, path]
            results.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
    medians = {
        name: list(map(statistics.median, zip(*results, strict=True))) for name, results in runs.items()
    }
    medians["ratio"] = np.divide(medians["fit"], medians["scikit-learn"])
    print("| | seconds | CPU seconds | peak MiB above the imports | accuracy |")
    for name, figures in medians.items():
        print(f"| {name} |", " | ".join(f"{figure:.2f}" for figure in figures), "|")


def main():
    if sys.argv[1:2] == ["measure"]:
        return measure(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("accuracy", "speed"))
    parser.add_argument("--data-dir", type=Path, help="holds a9a.bz2, a9a.t.bz2 and german.numer.bz2")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        return {"accuracy": accuracy, "speed": speed}[arguments.part](arguments, Path(folder))


if __name__ == "__main__":
    main()
