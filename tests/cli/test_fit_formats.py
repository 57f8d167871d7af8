"""A file's content tells its format, and ARFF, Parquet and workbooks give the model that CSV gives."""

import gzip
import io
import json
import pickle
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import fit, patients, predict, refusal

from torchdqn.problems import FileError, load_dataset

TABLE = patients()
ROWS = TABLE.to_csv(index=False, header=False)
HEAD = """% Made up, for a test, of five, columns, here
@RELATION 'ward round'

@ATTRIBUTE temp REAL
@ATTRIBUTE pulse integer
@ATTRIBUTE cost numeric
@ATTRIBUTE ward {east, north, süd}
@ATTRIBUTE state {ill,well}

@DATA
"""


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(file, options=""):
    fit(f"{file} --tol 0.01 {options}")
    model = json.loads(Path("model.json").read_text())
    return [model[key] for key in ("label", "classes", "features", "weights", "center")]


def assert_as_csv(file, table=TABLE, options=""):
    table.to_csv("plain.csv", index=False)
    assert model_of(file, options) == model_of("plain.csv")


def sparse(row):
    cells = enumerate(row.split(","))
    return "{" + ", ".join(f"{at} {cell}" for at, cell in cells if cell not in ("east", "ill")) + "}\n"


ARFF = {
    "plain": HEAD + ROWS,
    "sparse": HEAD + "".join(map(sparse, ROWS.split())),
    "tabs": HEAD.replace("E ", "E\t") + ROWS.replace(",", "\t"),
    "quotes and remarks": HEAD.replace("temp REAL", "'temp' REAL % in °C")
    + ROWS.replace("east", " 'east'").replace("ill\n", "ill % it's sad\n%\n"),
    "ranges": HEAD.replace("REAL", "integer [30, 45]")
    .replace("state ", "state")
    .replace("@D", "@outputs state\n@D")
    + ROWS,
    "strings": HEAD.replace("{east, north, süd}", "string") + ROWS,
    "long": "% remark\n" * 300 + HEAD + ROWS,
}


@pytest.mark.parametrize("form", ARFF)
def test_arff(form):
    Path("data.csv").write_text(ARFF[form])
    assert_as_csv("data.csv")


def test_arff_declares_categories_dates_and_gaps():
    rows = "".join(f"{n % 3},'2024-05-{n + 1:02} 10:00',{n / 4 if n else '?'},{n % 2}\n" for n in range(12))
    head = (
        "@relation r\n@attribute zone {0,1,2}\n@attribute on date 'yyyy-MM-dd HH:mm'\n@attribute dose real\n"
    )
    Path("data").write_text(f"{head}@attribute ill {{0,1}}\n@data\n{rows}")
    result = fit("data")
    assert (result["label"], result["encoded"]) == ("ill", {"zone": ["0", "1", "2"]})
    assert (result["left_out"], result["filled"]) == ({"on": "dates"}, {"dose": {"cells": 1, "value": 1.5}})
    assert [row["dose"] for row in predict("data --keep dose")[:2]] == ["", "0.25"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            HEAD + "37,70,1,west,ill\n",
            "line 11: '37,70,1,west,ill' has a value that its @attribute does not list",
        ),
        (HEAD + ROWS + "37,70%,1\n", "line 71: '37,70%,1' does not have one value for each"),
        (HEAD + "hot,70,1,east,ill\n", "line 11: 'hot,70,1,east,ill' has a word where"),
        (HEAD + "37,70,1,east,ill,{2}\n", "give rows no weights"),
        (HEAD.replace("REAL", "relational") + ROWS, "line 4: '@ATTRIBUTE temp relational' has no known type"),
        (HEAD.replace("cost", "temp") + ROWS, "line 6: '@ATTRIBUTE temp numeric' repeats a name"),
        (HEAD.replace("@DATA", "") + ROWS, "no @data line"),
        (HEAD, "no rows"),
    ],
    ids=range(8),
)
def test_a_broken_arff_file_names_the_line(text, message):
    Path("data").write_text(text)
    assert message in refusal("fit data")


PARQUET = {
    "plain": TABLE,
    "shuffled index": TABLE.set_axis(np.random.default_rng(0).permutation(60)),
    "named index": TABLE.set_index("temp"),
    "types": TABLE.astype({"pulse": "Int16", "ward": "category"}).assign(
        cost=[Decimal(str(cost)) for cost in TABLE.cost], state=TABLE.state.str.encode("utf-8")
    ),
}


@pytest.mark.parametrize("form", PARQUET)
def test_parquet(form):
    PARQUET[form].to_parquet("data.csv")
    assert_as_csv("data.csv")


def test_parquet_with_dates_truths_lists_and_gaps():
    table = TABLE.assign(
        id=pd.array([None, *range(2**60, 2**60 + 59)], "Int64"),
        on=pd.date_range("2024-01-01", periods=60, freq="h"),
        smoker=pd.array([True, False, None] * 20, "boolean"),
        notes=[[n, n] for n in range(60)],
    )
    Path("data").write_bytes(gzip.compress(table.to_parquet()))
    result = fit("data --label-column state --ignore id")
    assert result["left_out"] == {"id": "by --ignore", "on": "dates", "notes": "identifier"}
    assert (result["encoded"]["smoker"], result["filled"]["smoker"]["cells"]) == (["False", "True"], 20)
    assert [row["id"] for row in predict("data --keep id")[:3]] == ["", str(2**60), str(2**60 + 1)]


def test_parquet_that_cannot_be_read(monkeypatch):
    Path("data").write_bytes(TABLE.to_parquet()[:-20])
    assert "the Parquet file is cut off" in refusal("fit data")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install 'torchdqn[parquet]'" in refusal("fit data")


def test_sites_may_differ_in_format():
    Path("site0").write_text(HEAD + TABLE[:20].to_csv(index=False, header=False))
    TABLE[20:40].to_parquet("site1")
    TABLE[40:].to_csv("site2", index=False)
    assert fit("site{rank} --tol 10")["class_sizes"] == [30, 30]


@pytest.mark.parametrize("name", ["data", "data.csv"])
@pytest.mark.parametrize(
    ("form", "separator"),
    [('"%Y-%m-%d %H:%M:%S"', ","), ("%a %H:%M", ","), ("%H:%M", "\t"), ("%H:%M:%S", " ")],
)
def test_times_in_the_first_column_are_no_libsvm(name, form, separator):
    times = pd.date_range("2024-01-01 10:00", periods=60, freq="min").strftime(form)
    lines = TABLE.to_csv(index=False, sep=separator).splitlines()
    Path(name).write_text(
        "".join(f"{a}{separator}{b}\n" for a, b in zip(["when", *times], lines, strict=True))
    )
    result = fit(f"{name} --tol 10")
    assert (list(result["left_out"]), result["rows"], result["features"]) == (["when"], 60, 6)


@pytest.mark.parametrize(
    "text",
    ["1 1:2.5\n0 2:3\n", "1 \uff11\uff1a\uff12\uff0e\uff15\n0\u30002:3\n", "PAR1,b,y\n2.5,0,1\n0,3,0\n"],
    ids=["libsvm", "full-width libsvm", "begins as Parquet does"],
)
def test_a_name_does_not_decide(text):
    Path("data.csv").write_text(text)
    assert load_dataset("data.csv").features.toarray().tolist() == [[2.5, 0], [0, 3]]


@pytest.mark.parametrize(
    ("save", "name"),
    [(TABLE.to_feather, "Feather"), (lambda f: Path(f).write_bytes(pickle.dumps(TABLE)), "pickle")],
)
def test_other_formats_are_named(save, name):
    save("data.csv")
    assert name in refusal("fit data.csv")


def workbook(table, *changes):
    """Save it with openpyxl, and then replace bytes in its XML."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (list(table), *table.itertuples(index=False)):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile("data", "w") as target:
        parts = {name: source.read(name).replace(b"<v />", b"<v></v>") for name in source.namelist()}
        for old, new in changes:
            assert any(old in part for part in parts.values())
            parts = {name: part.replace(old, new) for name, part in parts.items()}
        for name, part in parts.items():
            target.writestr(name, part)


def test_a_carriage_return_in_a_cell():
    table = TABLE.rename(columns={"temp": "temp_x000D_\n"})
    table.loc[:9, "state"] += "_x000D_"
    workbook(table)
    assert fit("data --tol 10")["notes"] == []
    assert_as_csv("data")


def test_strict_open_xml():
    usual, strict = b"schemas.openxmlformats.org/%s/2006/%s", b"purl.oclc.org/ooxml/%s/%s"
    spaces = (b"spreadsheetml", b"main"), (b"officeDocument", b"relationships")
    conformance = b"<workbook ", b'<workbook conformance="strict" '
    workbook(TABLE, conformance, *((usual % space, strict % space) for space in spaces))
    assert_as_csv("data")


@pytest.mark.parametrize("stored", [b"", b"0"])
def test_formulas_that_were_never_computed(stored):
    table = TABLE[["temp", "pulse", "state"]].astype(object)
    table.loc[[3, 8], "pulse"] = "=60+9"
    workbook(table, (b"</f><v></v>", b"</f><v>%s</v>" % stored))
    result, note = fit("data --tol 10"), "2 formulas have no stored value, first in B5"
    assert note in result["notes"][0] and result["filled"]["pulse"]["cells"] == 2
    with pytest.raises(FileError, match=f"line 5: .*{note}"):
        load_dataset("data")


def test_formulas_with_a_value_or_an_empty_text():
    table = TABLE.astype(object)
    table.loc[3, "pulse"], table.loc[4, "cost"] = "=60+9", "=T(1)"
    workbook(table, (b"60+9</f><v>", b"60+9</f><v>69"), (b"><f>T(1)", b' t="str"><f>T(1)'))
    assert fit("data --tol 10")["notes"] == []
    table.loc[3, "pulse"], table.loc[4, "cost"] = 69, None
    assert_as_csv("data", table)


@pytest.mark.parametrize("option", ["", "--decimal ,"])
def test_real_numbers_beside_texts_with_decimal_commas(option):
    table = TABLE.assign(temp=TABLE.temp + 0.125).round(3)
    typed = table.astype(object)
    typed.loc[::2, "cost"] = [str(cost).replace(".", ",") for cost in table.cost[::2]]
    workbook(typed)
    assert_as_csv("data", table, option)
