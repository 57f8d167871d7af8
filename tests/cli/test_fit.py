"""``torchdqn fit`` gives scikit-learn's model, however the table is saved or split, and says what it did."""

import json
import zipfile
from pathlib import Path

import fit_tables
import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import fit, patients, predict, refusal, run, shares
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchdqn._classifier import agreement
from torchdqn._classifier.pooling import OneSite, medians
from torchdqn._cli import memory

TABLE = patients()


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def reference(table, penalty=1.0):
    """scikit-learn's probabilities for the training rows."""
    features = pd.get_dummies(table.drop(columns="state"))
    features = StandardScaler().fit_transform(features.fillna(features.median()))
    return LogisticRegression(C=1 / penalty, tol=1e-10).fit(features, table.state).predict_proba(features)


def fit_table(table, options=""):
    table.to_csv("data.csv", index=False)
    return fit(f"data.csv {options}")


def assert_same_model(file, table=TABLE):
    assert shares(predict(file)) == pytest.approx(reference(table), abs=1e-3)


@pytest.mark.parametrize(
    ("classes", "options", "penalty"),
    [
        ("ab", "--nodes 7 --partition by-label", 1),
        ("abcd", "--nodes 3 --partition by-label", 1),
        ("abc", "--regularization 10 --dtype float32", 10),
        ("ab", "--nodes 2 --method gt --max-iterations 900 --regularization 30", 30),
    ],
)
def test_the_model_is_scikit_learns(classes, options, penalty):
    table = patients(classes=tuple(classes))
    result, expected = fit_table(table, options), reference(table, penalty)
    assert shares(predict("data.csv")) == pytest.approx(expected, abs=1e-3)
    assert result["accuracy"] == np.mean(np.array(list(classes))[expected.argmax(1)] == table.state)
    assert result["baseline_accuracy"] == table.state.value_counts().max() / 60


@pytest.mark.parametrize("name", ["iris", "wine"])
def test_untidy_public_tables_split_by_label(in_folder, name):
    theirs = fit_tables.untidy_split(name, 0, in_folder)
    result = fit("train.csv --test test.csv --nodes 3 --partition by-label")
    assert result["test_accuracy"] >= theirs - 0.01
    assert result["left_out"] == {"Sample ID": "identifier", "remarks": "free text", "spare": "empty"}


def test_separable_rows_and_fewer_rows_than_nodes():
    table = pd.DataFrame({"x": [-2.0, -1.5, -1.0, 1.0, 2.5], "state": [0, 0, 0, 1, 1]})
    assert fit_table(table, "--nodes 7")["accuracy"] == 1
    assert_same_model("data.csv", table)


def spreadsheet(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["Ward round"], [], list(TABLE), *TABLE.itertuples(index=False), ["Total", 4500, 1e5]):
        sheet.append([None, *row] if row and row[0] != "Total" else row)
    book.save(path)


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", TABLE.to_csv(index=False))


def with_cost(form, **options):
    return lambda path: TABLE.assign(cost=TABLE.cost.map(form)).to_csv(path, index=False, **options)


def edited(change):
    return lambda path: Path(path).write_text(change(TABLE.to_csv(index=False)))


SAVED_AS = {
    "xlsx": spreadsheet,
    "zip": zipped,
    "windows-1252": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
    "utf-16 tabs": lambda path: TABLE.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "spaces": lambda path: TABLE.to_csv(path, index=False, sep=" "),
    "no header": lambda path: TABLE.to_csv(path, index=False, header=False),
    "row names": lambda path: TABLE.to_csv(path),
    "thousands": with_cost("{:,.1f}".format),
    "currency": with_cost("${:,.2f}".format, sep="\t"),
    "percent": with_cost("{}%".format),
    "swiss": with_cost(lambda cost: f"{cost:,.1f}".replace(",", "'")),
    "german": with_cost(lambda c: f"{c:_.1f} €".replace(".", ",").replace("_", "."), sep=";", decimal=","),
    "accounting": with_cost(lambda cost: f"({3000 - cost:,.1f})" if cost < 3000 else f"{cost - 3000:,.1f}"),
    "units": edited(lambda text: text.replace("\n", "\n°C,1/min,EUR,,\n", 1)),
    "dashes": edited(lambda text: text.replace("\n", "\n-,-,-,,-\n", 1)),
    "footnote": edited(lambda text: "Ward round, May\n" + text + "\nSource: the ward's own records\n"),
    "joined files": edited(lambda text: text.replace("ill\n", "ill\n" + text.split("\n")[0] + "\n", 1)),
    "case and spaces": edited(lambda text: text.replace("east", " East ", 3).replace("well", "WELL", 2)),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_ways_of_saving_give_one_model(saved_as):
    SAVED_AS[saved_as]("data")
    result = fit("data")
    assert (result["rows"], result["features"], result["filled"]) == (60, 6, {})
    assert_same_model("data")


def test_another_code_page_is_named_or_noted():
    TABLE.replace("süd", "юг").to_csv("data.csv", index=False, encoding="cp1251")
    assert "Windows-1252" in fit("data.csv")["notes"][0]
    assert fit("data.csv --encoding cp1251")["encoded"] == {"ward": ["east", "north", "юг"]}


def test_a_mark_with_two_readings_needs_the_option():
    Path("data.csv").write_text("cost;label\n900;0\n950;0\n1.100;1\n1.250;1\n")
    assert "line 4: in column 1 ('cost'), the mark in '1.100'" in refusal("fit data.csv")
    assert [row["prediction"] for row in fit("data.csv --decimal ,") and predict("data.csv --decimal ,")] == [
        *"0011"
    ]
    assert json.loads(Path("model.json").read_text())["center"] == [1050]


def test_true_and_false_are_the_indicators_that_pandas_wrote():
    result = fit_table(pd.get_dummies(TABLE, columns=["ward"]), "--label-column state")
    assert result["encoded"]["ward_east"] == ["False", "True"]
    assert_same_model("data.csv")


def test_gaps_take_the_median_and_are_counted():
    table = TABLE.astype({"temp": object, "pulse": object})
    table.loc[[3, 9, 20, 41], "temp"] = ["", "?", "NA", "-"]
    table.loc[5, "pulse"], table.loc[7, "state"], table.loc[[1, 2], "ward"] = "7o", "", ""
    result = fit_table(table)
    median = TABLE.temp.drop([3, 7, 9, 20, 41]).median()
    assert result["filled"]["temp"] == {"cells": 4, "value": median}
    assert (result["filled"]["ward"], result["rows_without_label"]) == ({"cells": 2, "value": None}, 1)
    assert "'pulse' has 1 word among its numbers, taken as gaps, first on line 7" in result["notes"][0]
    assert fit("data.csv --fill temp=36")["filled"]["temp"]["value"] == 36
    summary = run("fit data.csv --nodes 1")[1]
    for line in f"'temp': 4 missing cells with {median:g}", "'ward': 4 indicators", "1 row without a label":
        assert line in summary


def test_medians_against_numpy():
    random = np.random.default_rng(0)
    columns = [random.normal(size=n) * 10.0 ** random.integers(-300, 300) for n in range(1, 30)]
    columns += [np.array([0.0, np.nan, -0.0, 3, -1]), np.array([2.0, 2, 2, 5])]
    assert medians(columns, OneSite()).tolist() == [np.nanmedian(column) for column in columns]


_random = np.random.default_rng(1)
COLUMNS = {
    "PassengerId": (_random.permutation(10**6)[:60], "identifier"),
    "visit": (_random.permutation(60) + 500, "identifier"),
    "Sample code number": (_random.permutation(10**6)[:60], "identifier"),
    "order": ([f"#{1000 + n}" for n in range(60)], "identifier"),
    "name": ([f"Doe, J{n}" for n in range(60)], "identifier"),
    "remark": ([f'said "no" {n} times,\n# and then went home' for n in range(60)], "free text"),
    "seen": ([f"2024-03-{n % 9 + 1:02} 12:30" for n in range(60)], "dates"),
    "unit": (["kg"] * 60, "constant"),
    "spare": ([""] * 60, "empty"),
    "income": (np.sort(_random.permutation(10**5)[:60]), "numbers"),
    "year": (np.arange(1960, 2020), "numbers"),
    "lipid": (_random.normal(size=60), "numbers"),
    "marker": (["<0.5" if n % 7 == 0 else str(n / 4) for n in range(60)], "numbers"),
    "store_id": (np.arange(60) % 4, "categories"),
    "children": (["0", "1", "2", "3+"] * 15, "categories"),
    "insurer": (["None", "NA", "Acme"] * 20, "categories"),
    "answer": (["I do not agree at all", "I agree with most of it"] * 30, "categories"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_what_a_column_is_taken_for(name):
    values, expected = COLUMNS[name]
    result = fit_table(pd.concat([pd.DataFrame({name: values}), TABLE], axis=1), "--tol 10")
    used_as = "categories" if name in result["encoded"] else "numbers"
    assert (result["rows"], result["left_out"].get(name, used_as)) == (60, expected)


def test_flags_override_each_choice():
    result = fit_table(TABLE.assign(id=range(60)), "--numeric id --ignore temp,3 --categorical Pulse")
    assert result["left_out"] == {"temp": "by --ignore", "cost": "by --ignore"}
    assert result["encoded"]["pulse"] == [str(pulse) for pulse in sorted(set(TABLE.pulse))]
    assert result["features"] == 1 + 3 + TABLE.pulse.nunique()


def test_only_the_commonest_categories_count(monkeypatch):
    monkeypatch.setattr(agreement, "MAX_CATEGORIES", 2)
    result = fit_table(TABLE.assign(ward=["a"] * 5 + ["b", "c"] * 27 + ["b"]))
    assert result["encoded"] == {"ward": ["b", "c"]} and "3 categories" in result["notes"][0]


@pytest.mark.parametrize(
    ("columns", "label", "others"),
    [
        ("sick temp smoker", "smoker", ["sick"]),
        ("sick temp cost", "sick", []),
        ("temp Survived smoker", "Survived", ["smoker"]),
        ("temp label smoker", "label", []),
        ("churned class temp", "class", ["churned"]),
    ],
)
def test_the_label_and_its_rivals_are_named(columns, label, others):
    flags = np.random.default_rng(0).integers(2, size=(3, 60))
    table = pd.DataFrame({name: TABLE.get(name, flags[at]) for at, name in enumerate(columns.split())})
    result = fit_table(table, "--tol 10")
    assert (result["label"], result["other_possible_labels"]) == (label, others)
    assert ("a guess" in run("fit data.csv --nodes 1 --tol 10")[1]) == bool(others)


@pytest.mark.parametrize("header", ["", "first,second,party\n"])
def test_a_table_of_words_alone(header):
    Path("data.csv").write_text(header + "y,n,left\nn,?,right\ny,y,left\nn,y,right\n" * 3)
    assert (fit("data.csv")["rows"], len(predict("data.csv"))) == (12, 12)


def test_years_as_names():
    assert fit_table(TABLE.rename(columns={"temp": "2019", "pulse": "2020", "cost": "2021"}))["rows"] == 60


def test_libsvm_with_three_classes_and_hashed_indices():
    table = patients(classes=(1, 2, 3)).drop(columns="ward")
    dump_svmlight_file(table.iloc[:, :3].to_numpy(), table.state, "data", zero_based=False)
    Path("data").write_text(Path("data").read_text().replace(" 1:", " 29000000:"))
    assert fit("data")["features"] == 3
    assert_same_model("data", table)


def test_sites_get_the_model_of_their_pooled_rows():
    table = patients(classes=tuple("abc")).sort_values(["state", "ward"], ignore_index=True)
    table.loc[[0, 1, 30, 59], "temp"] = np.nan
    table.loc[40:, "cost"] = np.nan
    table[:20].to_csv("site1.csv", index=False)
    table[20:40].iloc[:, ::-1].rename(columns=str.upper).to_csv("site2.csv", sep=";", decimal=",")
    table[40:].to_excel("site3.xlsx", index=False)
    Path("site3.xlsx").rename("site3.csv")
    result = fit("site{rank}.csv --test site{rank}.csv")
    assert (result["nodes"], result["label"], result["test_accuracy"]) == (3, "state", result["accuracy"])
    assert result["filled"]["cost"] == {"cells": 20, "value": table.cost.median()}
    table.to_csv("all.csv", index=False)
    assert_same_model("all.csv", table)


def test_sites_send_no_identifier_and_no_free_text(monkeypatch):
    from torchdqn._cli import peers

    sent, encode = [], peers.encode_json
    monkeypatch.setattr(peers, "encode_json", lambda value: sent.append(repr(value)) or encode(value))
    table = TABLE.assign(who=[f"secret{n}" for n in range(60)], mrn=np.arange(60) + 7654300)
    for rank in range(2):
        table[rank::2].to_csv(f"site{rank}.csv", index=False)
    assert set(fit("site{rank}.csv")["left_out"]) == {"who", "mrn"}
    assert "north" in "".join(sent)
    assert not [secret for secret in ("secret", "76543", *map(str, TABLE.cost)) if secret in "".join(sent)]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("data.csv --label-column temp", "'temp' has too many different values"),
        ("data.csv --ignore state,ward", "no column looks like a label"),
        ("data.csv --ignore tmep", "no column 'tmep': set --ignore to"),
        ("data.csv --ignore temp --numeric temp", "--ignore and --numeric both name 'temp'"),
        ("data.csv --ignore state --label-column state", "--ignore names the label"),
        ("data.csv --ignore 1,2,3,4", "no features"),
        ("data.csv --numeric ward", "'ward' holds no number"),
        ("data.csv --fill ward=1", "'ward' is no feature with numbers"),
        ("data.csv --encoding klingon", "no encoding 'klingon'"),
        ("data.csv --test site1.csv", "site1.csv, line 1: there is no column 'pulse'"),
        ("data.csv --test unlabelled.csv", "no column 'state' with the labels"),
        ("site{rank}.csv", "site1.csv: there is no column 'pulse', which site0.csv has"),
        ("site{rank}.csv --save site1.csv", "would overwrite an input file"),
        ("ill.csv --label-column state", "only the class 'ill'"),
        ("wide.csv", "line 62: the row has 6 cells"),
        ("huge.csv", "'cost' is too large"),
        ("data.json", "this is JSON"),
    ],
)
def test_bad_input_names_its_cause(command, message):
    files = {
        "data": TABLE,
        "site0": TABLE,
        "site1": TABLE.drop(columns="pulse"),
        "unlabelled": TABLE.iloc[:, :4],
    }
    files |= {"ill": TABLE[TABLE.state == "ill"], "huge": TABLE.assign(cost=TABLE.cost * 1e300)}
    for name, table in files.items():
        table.to_csv(f"{name}.csv", index=False)
    Path("wide.csv").write_text(TABLE.to_csv(index=False) + "37,70,1,200.5,east,ill\n")
    TABLE.to_json("data.json", orient="records")
    assert message in refusal(f"fit {command}" + " --nodes 2")


@pytest.mark.parametrize("when", ["before", "during"])
def test_too_little_memory_is_one_line_with_the_size(monkeypatch, when):
    Path("data").write_text("1 1:1\n0 1000000:1\n")
    if when == "before":
        monkeypatch.setattr(memory, "_memory_left", lambda: 1e6)
    else:
        import torch

        monkeypatch.setattr("torchdqn._cli.job.train", lambda *_: torch.empty(2**57))
    assert "1,000,000 weights on 2 simulated nodes need about" in refusal("solve data --nodes 2")


def test_accuracy_is_logged_and_a_run_resumes():
    result = fit_table(TABLE, "--log-dir runs --test data.csv --checkpoint-dir saved")
    events = EventAccumulator("runs/rank0").Reload()
    for tag in "accuracy", "test_accuracy":
        assert events.Scalars(tag)[-1].value == pytest.approx(result[tag])
    assert fit("data.csv --checkpoint-dir saved")["resumed_from"] == result["iterations"]
    assert "another run" in refusal("fit data.csv --nodes 1 --checkpoint-dir saved --label-column ward")


@pytest.mark.parametrize(("command", "default"), [("solve", "--no-standardise"), ("fit", "--standardise")])
def test_both_commands_take_both_spellings_of_standardise(command, default):
    patients()[["temp", "state"]].to_csv("data.csv", index=False)

    def objective(option):
        return json.loads(run(f"{command} data.csv --nodes 1 --max-iterations 2 --json {option}")[1])[
            "objective"
        ]

    assert objective("--standardise") == objective("--standardize") != objective("--no-standardise")
    assert objective("--no-standardise") == objective("--no-standardize")
    assert objective("") == objective(default)
