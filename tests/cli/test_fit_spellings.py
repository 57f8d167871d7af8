"""Spellings that a person would read as one value are one value."""

import json
from pathlib import Path

import pandas as pd
import pytest
from commands import fit, patients, predict, refusal, run, shares

TABLE = patients()
WIDE = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("clean.csv", index=False)
    fit("clean.csv")
    return predict("clean.csv")


def as_released(**changes):
    """Make the saved model one of release 0.2.0."""
    model = json.loads(Path("model.json").read_text()) | changes
    del model["folded"]
    Path("model.json").write_text(json.dumps(model))


@pytest.mark.parametrize(
    "variant", ["north.", "North .", "north".translate(WIDE), "nor\u200bth", "north_x000D_"]
)
def test_near_duplicates_are_folded_and_named(expected, variant):
    table = TABLE.copy()
    table.loc[table.index[table.ward == "north"][:15], "ward"] = variant
    table.loc[table.index[table.state == "ill"][:3], "state"] = "ill."
    table[:30].to_csv("site0.csv", index=False)
    table[30:].to_csv("site1.csv", index=False)
    table.to_csv("all.csv", index=False)
    result = fit("site{rank}.csv")
    assert (result["encoded"], result["classes"]) == ({"ward": ["east", "north", "süd"]}, ["ill", "well"])
    assert result["notes"] == [
        "in the label, took 'ill.' as 'ill'",
        f"in 'ward', took {variant!r} as 'north'",
    ]
    assert shares(predict("all.csv")) == pytest.approx(shares(expected), abs=1e-3)


def test_what_differs_by_more_stays_apart():
    values = ["1.5", "15", "a.b", "ab", ".", "..", "é", "e", "a", "a+"]
    TABLE.assign(ward=values * 6).to_csv("data.csv", index=False)
    assert sorted(fit("data.csv")["encoded"]["ward"]) == sorted(values)


def test_new_labels_with_a_period_count_and_strange_ones_are_noted():
    accuracy = run("predict model.json clean.csv")[2].split("csv: ")[1]
    TABLE.assign(state=TABLE.state + ".").to_csv("dotted.csv", index=False)
    assert accuracy in run("predict model.json dotted.csv")[2]
    result = fit("clean.csv --test dotted.csv")
    assert result["test_accuracy"] == result["accuracy"]
    TABLE.assign(state=1).to_csv("coded.csv", index=False)
    assert "no label matches a class: compare '1' with 'ill'" in run("predict model.json coded.csv")[2]
    TABLE.replace("well", "fit").to_csv("half.csv", index=False)
    assert "counted 30 rows as wrong" in run("predict model.json half.csv")[2]


def test_solve_folds_nothing():
    Path("data.csv").write_text("a,label\n1,low\n2,high\n3,low.\n")
    assert "'low.' is a third class" in refusal("solve data.csv --nodes 1")


def test_a_released_model_keeps_its_categories_apart(expected):
    as_released(categories={"ward": ["east", "north", "north."]})
    TABLE.replace("süd", "north.").to_csv("new.csv", index=False)
    assert predict("new.csv") == expected
    for name in "east.", "unheard of":
        TABLE.assign(ward=name).to_csv(f"{name[0]}.csv", index=False)
    assert predict("e.csv") == predict("u.csv")
    assert "a new category in 60 rows, such as 'east.'" in run("predict model.json e.csv")[2]


def test_a_released_model_that_learnt_a_workbooks_escapes(expected):
    text = (
        Path("model.json").read_text().replace('"temp"', '"temp_x000D_"').replace('"east"', '"east_x000D_"')
    )
    as_released(**json.loads(text))
    TABLE.rename(columns={"temp": "temp_x000D_"}).replace("east", "east_x000D_").to_excel(
        "new.xlsx", index=False
    )
    assert predict("new.xlsx") == expected


@pytest.mark.parametrize("header", [True, False])
def test_full_width_numbers(expected, header):
    shifted = TABLE.assign(temp=(TABLE.temp - 37).round(2), cost=TABLE.cost.map("{:,.1f}".format))
    numbers = {
        name: shifted[name].map(lambda x: str(x).translate(WIDE)) for name in ("temp", "pulse", "cost")
    }
    pd.DataFrame({**shifted, **numbers}).to_csv("wide.csv", index=False, header=header)
    result = fit("wide.csv")
    assert (result["rows"], result["features"], result["filled"]) == (60, 6, {})
    assert shares(predict("wide.csv")) == pytest.approx(shares(expected), abs=1e-6)
