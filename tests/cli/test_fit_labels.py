"""``torchdqn fit`` takes the label that a person would, and says when it guesses."""

import numpy as np
import pandas as pd
import pytest
from commands import fit, refusal, run

ROWS = 120
KINDS = {
    "bit": lambda random: random.integers(2, size=ROWS),
    "yes": lambda random: random.choice(["yes", "no"], ROWS),
    "two": lambda random: random.choice(["near", "far"], ROWS),
    "words": lambda random: random.choice(["red", "green", "blue", "grey"], ROWS),
    "three": lambda random: random.integers(1, 4, ROWS),
    "count": lambda random: random.integers(7, size=ROWS),
    "real": lambda random: random.normal(50, 9, ROWS).round(2),
    "whole": lambda random: random.integers(900, 9000, ROWS) * 10,
}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(columns, header=True):
    """Columns are ``name:kind``, and the one to expect has a star. Returns its name."""
    random = np.random.default_rng(0)
    pairs = [column.lstrip("*").split(":") for column in columns.split()]
    table = pd.DataFrame({name: KINDS[kind](random) for name, kind in pairs})
    table.to_csv("data.csv", index=False, header=header)
    position = [column[0] for column in columns.split()].index("*")
    return pairs[position][0] if header else f"column {position + 1}"


@pytest.mark.parametrize(
    "columns",
    [
        # The last column, against words that only sound medical or tell of the past.
        "weight:real kidney_disease:bit sugar:real *fracture:bit",
        "lung_disease:yes dose:real *ward:words",
        "weight:real diagnosis:words *transfer:yes",
        "balance:whole default:yes previous_outcome:words *upgrade:yes",
        "spend:real promo_flag:bit *upgrade:bit",
        "price:real weight:real *shelf:two",
        # A name that says it is an outcome, against the last column.
        "miles:whole *renewal_flag:bit setting:two",
        "miles:whole *hasChurned:yes plan:words paperless:yes",
        "weight:real *is_fraud:bit price:real",
        "miles:whole *loan_status:bit marital_status:two term:real",
        "*default:yes pupil:yes wage:real",
        "weight:real *kidney_disease:bit sugar:real",
        # A class of travel.
        "miles:whole Class:words delay:real *satisfaction:two",
        "Class:words weight:real *Survived:yes",
        "*class:two cap:words stem:words",
        # What is last by chance.
        "weight:real *grade:words year:three",
        "weight:real *grade:words fold:count",
        "*brand:two weight:real colour_red:bit colour_blue:bit",
        "weight:real *brand:words v1:real v2:real v3:real v4:real",
        "shift:two weight:real *back_in_30_days:bit",
        "shift:two weight:real *class_id:count",
        "shift:two weight:real mark1:count *mark2:count",
        "*glyph:words width:count height:count",
        "long_hair:bit height:real *gender:two",
    ],
)
def test_the_guess(columns):
    expected = write(columns)
    assert fit("data.csv --tol 10")["label"] == expected


@pytest.mark.parametrize(
    "columns", ["*a:three b:real c:whole", "a:bit b:real *c:count", "a:words b:real *c:count"]
)
def test_the_guess_without_a_header(columns):
    expected = write(columns, header=False)
    assert fit("data.csv --tol 10")["label"] == expected


@pytest.mark.parametrize(
    "columns",
    [
        "floor:real lift:bit *rent_per_month:real",
        "rooms:count lift:bit *SalePrice:whole",
        "sex:two diabetes:yes *charges:real",
        "weight:real *price_usd:whole finish:words",
        "*salary:whole remote:yes tenure:count",
        "cement:real additive:yes *hardness:real",
        "size:real lift:bit *y:real",
    ],
)
def test_a_quantity_is_named_and_no_other_column_is_fitted(columns):
    expected = write(columns)
    message = refusal("fit data.csv --nodes 1")
    assert f"the likely target '{expected}' is a quantity" in message and "--label-column" in message
    rival = message.split("such as '")[1].split("'")[0]
    assert fit(f"data.csv --tol 10 --label-column {rival}")["label"] == rival


@pytest.mark.parametrize(
    ("name", "option", "is_guess"),
    [("state", "", True), ("label", "", False), ("state", "--label-column 2", False)],
)
def test_a_guess_without_a_rival_is_still_called_one(name, option, is_guess):
    write(f"weight:real *{name}:two")
    assert fit(f"data.csv --tol 10 {option}")["label_is_guess"] == is_guess
    assert ("guessed" in run(f"fit data.csv --nodes 1 --tol 10 {option}")[1]) == is_guess


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.arange(100) % 25 + 0.5, "(25, where the limit is 20 for numbers with fractions)"),
        (np.arange(100) % 70, "(70, where the limit is 50 for 100 rows)"),
        (np.arange(3000) % 1001, "(1,001, where the limit is 1,000)"),
        (np.arange(5000) + 0.5, "(at least 4,096, where the limit is 20 for numbers with fractions)"),
    ],
)
def test_too_many_values_are_counted_against_the_limit(values, message):
    pd.DataFrame({"weight": np.sin(values), "target": values}).to_csv("data.csv", index=False)
    assert message in refusal("fit data.csv --nodes 1")


def test_a_target_of_many_whole_numbers_is_classes_only_if_they_are_numbered():
    codes = np.arange(300) % 60
    for step in 1, 7:
        pd.DataFrame({"weight": np.sin(codes), "target": step * codes}).to_csv(f"{step}.csv", index=False)
    assert "'target' is a quantity, with 60 different values" in refusal("fit 7.csv --nodes 1")
    for options in "1.csv", "7.csv --label-column target":
        assert len(fit(f"{options} --tol 10")["classes"]) == 60


def test_solve_makes_no_guess():
    write("weight:real *churned:bit paperless:bit")
    assert run("solve data.csv --nodes 1 --tol 10 --save model.json")[0] == 0
    assert pd.read_json("model.json", typ="series")["columns"] == ["weight", "churned"]
