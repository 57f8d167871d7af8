"""``torchdqn predict`` applies a saved model, of any release, to rows in any shape."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import fit, patients, predict, refusal, run, shares
from scipy.special import expit

TABLE = patients()
STORED = Path(__file__).parents[1] / "released" / "fit_v2"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def expected(in_folder):
    TABLE.to_csv("data.csv", index=False)
    fit("data.csv")
    return predict("data.csv")


def test_any_column_order_with_or_without_labels_and_header(expected):
    TABLE.iloc[:, 3::-1].assign(extra="x").rename(columns=str.title).to_excel("new.xlsx", index=False)
    TABLE.iloc[:, :4].to_csv("bare.csv", index=False, header=False)
    TABLE[:1].to_csv("one.csv", index=False)
    assert predict("new.xlsx") == predict("bare.csv") == expected
    assert shares(predict("one.csv")) == pytest.approx(shares(expected[:1]))
    accuracy = np.mean([row["prediction"] for row in expected] == TABLE.state)
    assert f"accuracy {accuracy:.2%} on 60 rows" in run("predict model.json data.csv")[2]


def test_a_new_category_and_a_gap_against_the_saved_weights(expected):
    Path("new.csv").write_text("ward,temp,pulse,cost\nwest,38,,2000\nNORTH,38,70,2000\n")
    model = json.loads(Path("model.json").read_text())
    assert model["features"] == ["temp", "pulse", "cost", "ward=east", "ward=north", "ward=süd"]
    rows = np.array([[38, TABLE.pulse.mean(), 2000, 0, 0, 0], [38, 70, 2000, 0, 1, 0]])
    assert shares(predict("new.csv"))[:, 1] == pytest.approx(
        expit(rows @ model["weights"][0] + model["intercept"])
    )
    notes = run("predict model.json new.csv")[2]
    assert "'ward' has a new category in 1 row" in notes and "filled 1 missing cell of 'pulse'" in notes


def test_a_model_whose_keys_were_sorted(expected):
    Path("model.json").write_text(json.dumps(json.loads(Path("model.json").read_text()), sort_keys=True))
    assert predict("data.csv") == expected


@pytest.mark.parametrize("name", ["model.json", "model.pt"])
def test_the_stored_model_of_version_2(name):
    assert shares(predict(f"{STORED}/rows.csv", STORED / name)) == pytest.approx(
        pd.read_csv(STORED / "predictions.csv").filter(like="probability_").to_numpy()
    )


def test_the_stored_result_keeps_its_keys_and_meaning():
    stored, result = json.loads((STORED / "result.json").read_text()), fit(f"{STORED}/rows.csv")
    assert stored.keys() <= result.keys()
    for key in "version", "label", "classes", "encoded", "filled", "left_out", "baseline_accuracy":
        assert result[key] == stored[key]
    assert result["objective"] == pytest.approx(stored["objective"])


def test_a_model_of_one_feature_saved_by_torch():
    TABLE[["temp", "state"]].to_csv("data.csv", index=False)
    TABLE[["temp"]].to_csv("new.txt", index=False)
    fit("data.csv --save model.pt")
    assert torch.load("model.pt", weights_only=True)["version"] == 2
    assert predict("new.txt", "model.pt") == predict("data.csv", "model.pt")


def test_no_text_becomes_a_formula():
    table = patients(classes=("-1", "=1+1", "@x"))
    table.insert(0, "+id", ["007", "-2+3", "-4.5", "a;=b", *(f"p{n}" for n in range(56))])
    table.to_csv("data.csv", index=False)
    fit("data.csv")
    rows = predict("data.csv --keep +id")
    assert {row["prediction"] for row in rows} == {"-1", "'=1+1", "'@x"}
    assert [row["'+id"] for row in rows[:4]] == ["007", "'-2+3", "-4.5", "a;=b"]
    assert '\n"a;=b",' in run("predict model.json data.csv --keep 1")[1]


@pytest.mark.parametrize("header", [True, False])
def test_a_model_from_solve(header):
    numbers = TABLE.drop(columns="ward")
    numbers.to_csv("data.csv", index=False, header=header)
    numbers.iloc[:, :3].to_csv("new.csv", index=False, header=header)
    result = json.loads(run("solve data.csv --nodes 1 --standardize --save model.json --json")[1])
    assert predict("new.csv") == predict("data.csv")
    assert np.mean([row["prediction"] for row in predict("new.csv")] == TABLE.state) == result["accuracy"]
    numbers.assign(pulse=pd.NA).to_csv("gaps.csv", index=False, header=header)
    assert "is empty: correct it, or train with torchdqn fit" in refusal("predict model.json gaps.csv")


@pytest.mark.parametrize("command", ["solve", "fit"])
def test_libsvm_rows_without_labels(command):
    Path("data").write_text("a 1:2 3:1\nb 2:1\na 1:1\nb 2:3\n")
    Path("new").write_text("2:2 9:1\n1:2\n")
    run(f"{command} data --nodes 1 --save model.json")
    assert [row["prediction"] for row in predict("new")] == ["b", "a"]


@pytest.mark.parametrize(
    ("change", "rows", "message"),
    [
        ({"version": 3}, "", "has version 3, and this release reads 1 to 2"),
        ({"version": "2"}, "", "version is the text '2', but must be a whole number from 1: copy"),
        ({"version": None}, "", "version is missing, but"),
        ({"version": 0}, "", "version is 0, but"),
        ({"version": 1.5}, "", "version is 1.5, but"),
        ({"version": True}, "", "version is True, but"),
        ({"format": None}, "", "no saved model"),
        ({"weights": [[1.0]]}, "", "the model is damaged"),
        ({"classes": [1, 2]}, "", "the model is damaged"),
        ({}, "temp,pulse,ward\n37,70,east\n", "no column 'cost'"),
        ({}, "37,70\n", "there are 2 columns"),
        (
            {},
            "temp,pulse,cost,ward\n37,fast,1,east\n37,slow,1,east\n",
            "line 2: column 2 ('pulse') holds 'fast'",
        ),
    ],
)
def test_bad_input_names_its_cause(expected, change, rows, message):
    Path("model.json").write_text(json.dumps(json.loads(Path("model.json").read_text()) | change))
    Path("new.csv").write_text(rows)
    assert message in refusal("predict model.json new.csv")
    assert "no saved model" in refusal("predict data.csv model.json")
