"""Data files as people save them give the clean file's result, or one line that says what is wrong."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from torchdqn._classifier import features as feature_blocks
from torchdqn._tables import delimited, libsvm
from torchdqn._text import archives, lines
from torchdqn.problems import FileError, load_dataset

FEATURES = [[1.5, 0, -2], [0, 0.25, 3], [4, 0, 0]]
LABELS = [1, -1, 1]
LIBSVM = "+1 1:1.5 3:-2\n-1 2:0.25 3:3\n+1 1:4\n"
ROWS = "1.5,0,-2,yes\n0,0.25,3,no\n4,0,0,yes\n"
CSV = "a,b,c,sick\n" + ROWS

SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(",", "\t").replace(" ", "\t").encode(),
    "blank lines": lambda text: text.replace("\n", " \n\n  \n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "comments": lambda text: ("# Größe\n" * 200 + text.replace("\n", "\n# 1, 2\n")).encode("cp1252"),
    "title": lambda text: ("Results of 2024\n\n" + text).encode(),
    "windows-1252": lambda text: text.replace("a,b", "größe,b").replace("yes", "sí").encode("cp1252"),
    "minus sign": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.fixture
def load(tmp_path):
    def save_and_load(content, **settings):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_dataset(path, **settings)

    return save_and_load


def assert_clean(dataset):
    assert dataset.features.toarray().tolist() == FEATURES
    assert dataset.labels.tolist() == LABELS


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("text", [LIBSVM, CSV, ROWS], ids=["libsvm", "csv", "no header"])
def test_ways_of_saving(load, text, saved_as):
    assert_clean(load(SAVED_AS[saved_as](text)))


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        ROWS.replace(",", "\t").replace(".", ","),
        ROWS.replace(",", " "),
        "sep=;\n" + CSV.replace(",", ";"),
        "Study,,,\nRows,3\n,,,\n" + CSV.replace("\n", ",\n") + ",,,\n",
        CSV.replace(",", ", ").replace("4, 0, 0, yes", '"4","0","0"," YES"'),
        '"a\n(cm)",b,c,sick\n' + ROWS,
        "400,410,420,label\n" + ROWS,
        "0,1,2,3\n" + ROWS,
        ",a,b,c,sick\n0,1.5,0,-2,1\n1,0,0.25,3,0\n2,4,0,0,1\n",
        "#,a,b,c,sick\n1,1.5,0,-2,1\n2,0,0.25,3,0\n3,4,0,0,1\n",
        "# label,a,b,c\n1,1.5,0,-2\n0,0,0.25,3\n1,4,0,0\n",
        "x,y,Class,z\n1.5,0,2,-2\n0,0.25,1,3\n4,0,2.0,0\n",
        "1 3:-2 1:1.5\n0 qid:4 3:3 2:0.25\n1 1:4\n",
        "1 0:1.5 2:-2\n0 1:0.25 2:3\n1 0:4\n",
        "label features\nspam qid:1 1:1.5 3:-2 # first\nham 2:0.25 3:3\nSpam 1:4\n",
    ],
)
def test_layouts(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize("column", ["Sick", 1, "1", -4])
def test_label_column(load, column):
    assert_clean(load("sick,a,b,c\n1,1.5,0,-2\n0,0,0.25,3\n1,4,0,0\n", label_column=column))


def test_a_rare_class_called_y_is_no_header(load):
    assert load("1,2,y\n" + "3,4,n\n" * 200).labels.tolist() == [1] + [-1] * 200


def test_classes_sort_as_numbers_and_can_be_given(load):
    assert load("10.0 1:1\n+9\n").classes == ("9", "10")
    assert load(CSV, classes=("yes", "no")).labels.tolist() == [-1, 1, -1]
    dataset = load("1\n1 2:5\n", classes=("1", "2"), dimension=3)
    assert dataset.features.toarray().tolist() == [[0, 0, 0], [0, 5, 0]]
    assert dataset.labels.tolist() == [-1, -1]


def test_many_batches_of_a_large_archive_join_up(load, tmp_path, monkeypatch):
    monkeypatch.setattr(libsvm, "_BATCH_CHARACTERS", 200)
    monkeypatch.setattr(lines, "_CHARACTERS_IN_A_BLOCK", 70)
    monkeypatch.setattr(feature_blocks, "_BLOCK_CELLS", 90)
    monkeypatch.setattr(delimited, "_PART_CHARACTERS", 900)
    monkeypatch.setattr(archives, "_KEPT_IN_MEMORY_BYTES", 100)
    rng = np.random.default_rng(0)
    features = rng.integers(1, 99, (150, 9)) / 8 * (rng.random((150, 9)) < 0.15)
    labels = rng.choice([-1, 1], 150)
    dump_svmlight_file(features, labels, str(tmp_path / "svm"), zero_based=False)
    np.savetxt(tmp_path / "csv", np.column_stack([features, labels]), delimiter=",")
    for name in "svm", "csv":
        dataset = load(gzip.compress((tmp_path / name).read_bytes()))
        np.testing.assert_array_equal(dataset.features.toarray(), features)
        np.testing.assert_array_equal(dataset.labels, labels)


@pytest.mark.parametrize("size", [1, 40, 2**16])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_untidy_line_far_down_is_noticed_anywhere_in_a_block(load, monkeypatch, size, encoding):
    monkeypatch.setattr(lines, "_CHARACTERS_IN_A_BLOCK", size)
    top = CSV + ROWS * 100
    for odd in "", " ", ",,,", '"","","",""', "# 1,2,3,no", " % note", "// note", "```", "\xa0":
        for rest in "", ROWS:
            dataset = load(f"{top}{odd}\n{rest}".encode(encoding))
            assert dataset.features.toarray().tolist() == FEATURES * (101 + bool(rest))
    for spaced in '1.5,0,-2, "yes"', ' "1.5",0,-2,yes':
        assert load(f"{top}{spaced}\n".encode(encoding)).labels.tolist() == [*LABELS * 101, 1]
    for odd, message in ("1,2,3,no,5", "the row has 5 cells"), ("1,\0,3,no", "this is binary"):
        with pytest.raises(FileError, match=f"line 305: {message}"):
            load(f"{top}{odd}\n{ROWS}".encode(encoding))


def test_parts_that_are_parsed_apart_mean_what_the_whole_does(load, monkeypatch):
    monkeypatch.setattr(lines, "_CHARACTERS_IN_A_BLOCK", 1)
    monkeypatch.setattr(delimited, "_PART_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "SAMPLE_LINES", 2)
    rows = load(CSV + 'True,$2,3,"no\n"\n1,"1,200.5",3,no\n').features.toarray().tolist()
    assert rows == [*FEATURES, [1, 2, 3], [1, 1200.5, 3]]
    # The quotes on the second line are even in number, and yet the cell goes on.
    assert load('a,y\n1,"x\n"",""z\n"\n2,b\n3,b\n').labels.tolist() == [1, -1, -1]
    assert_clean(load(CSV.replace("0,0,yes", '0,0,yes,"","",""')))
    with pytest.raises(FileError, match="line 5: the row has 7 cells"):
        load(CSV + "1,2,3,no,,,5\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b,label\n", "line 1: .*no rows"),
        (CSV + "1,,2,no\n", r"line 5: column 2 \('b'\) is empty"),
        (CSV + "1,2,3,\n", r"line 5: column 4 \('sick'\) is empty"),
        (CSV + "1,2,3,NaN\n", "line 5: the label is 'NaN'"),
        (CSV + "1,2,3,no,5\n", "line 5: the row has 5 cells"),
        (CSV + "1,2,3,maybe\n", "line 5: .*'maybe' is a third class.*--label-column"),
        (CSV + "#N/A,2,3,no\n", "line 5: column 1 .*#N/A"),
        (CSV + "1_0,2,3,no\n", "line 5: column 1 .*1_0"),
        (CSV + "1e999,2,3,no\n", "line 5: .*not a finite number"),
        (CSV + '1,2,3,"no\n' + ROWS, "line 5: .*quotes"),
        (CSV + CSV, "line 5: column 1 .*'a'"),
        ("NaN,2,3,no\n" + ROWS, "line 1: column 1 holds 'NaN'"),
        ("NA,?,n/a,no\n" + ROWS, "line 1: column 1 holds 'NA'"),
        ("about 1,2,3,no\n" + ROWS, "line 1: column 1 holds 'about 1'"),
        (",,,no\n" + ROWS, "line 1: column 1 is empty"),
        ("1,2\n" + ROWS, "line 1: column 3 is empty or missing"),
        ("yes,1,2\nno,2,3\n", "line 1: column 1 holds 'yes'.*label_column"),
        ("a,a,c,sick\n" + ROWS, "line 1: column 2 repeats"),
        ("class,b,c,target\n" + ROWS, "line 1: both 'class' and 'target'"),
        ("1,234\t1\n5\t0\n", "line 1: .*decimals or thousands"),
        ("5;0\n1.234;1\n", "line 2: .*decimals or thousands"),
        ("1,5;1\n1.234;0\n", "line 2: .*mix commas and points"),
        ("1,2,yes\n3,4,yes\n", "every row has the label 'yes'"),
        ("1,2,yes\n3,4,0\n", "line 2: .*mix words and numbers"),
        (CSV.encode("utf-16")[:-1], "UTF-16 text is cut off"),
        (b"PK\x03\x04", "workbook"),
        (bytes(100), "line 1: this is binary"),
        ("1\n-1\n", "no features"),
        (LIBSVM + "2 1:1\n", "line 4: .*third class"),
        (LIBSVM + "1:1 2:1\n", "line 4: .*label first"),
        (LIBSVM + "1 1:nan\n", "line 4: .*'1:nan' is not a finite"),
        (LIBSVM + "1 1:2 3:", "line 4: .*'3:' is not a finite"),
        (LIBSVM + "1 1:2 3", "line 4: '3' is not index:value"),
        (LIBSVM + "1 -1:2\n", "line 4: '-1:2' is not index:value"),
        (LIBSVM + "1 1:0,5\n", "line 4: .*decimal points"),
        ("1 1:0.5, 2:1\n0 1:2, 2:3\n", "line 1: .*has a comma"),
        (LIBSVM + "1 2:1 2:1\n", "line 4: index 2 comes after index 2"),
        (LIBSVM + "1 1000000000000:1\n", "line 4: .*limit of 30,000,000"),
        (LIBSVM + "1 30000001:1\n", "line 4: .*limit of 30,000,000"),
        ("-1 1;2\n" + LIBSVM, "line 1: '1;2' is not index:value"),
        pytest.param(gzip.compress(LIBSVM.encode())[:-6], r"line \d: .*cut off", id="cut gzip"),
        pytest.param(gzip.compress(LIBSVM.encode())[:-8] + bytes(8), "damaged", id="wrong checksum"),
        pytest.param(bz2.compress(LIBSVM.encode())[:-20], "cut off", id="cut bzip2"),
        pytest.param(lzma.compress(LIBSVM.encode())[:-20], "cut off", id="cut xz"),
    ],
)
def test_faults_get_one_line(load, tmp_path, content, message):
    with pytest.raises(FileError, match=message) as caught:
        load(content)
    assert str(caught.value).startswith(str(tmp_path / "data"))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [(CSV, 0, "from 1 to 4"), (CSV, "ill", "one of 'a'"), (ROWS, "a", "no header"), (LIBSVM, 1, "only CSV")],
)
def test_wrong_label_column(load, text, column, message):
    with pytest.raises(FileError, match=message):
        load(text, label_column=column)


def test_paths_that_are_no_files(tmp_path):
    for path, message in (tmp_path, "folder"), (tmp_path / "x", "no such file"), ("a9b", "one of .*a9a"):
        with pytest.raises(FileError, match=message):
            load_dataset(path)


@pytest.mark.parametrize(
    ("limit", "pack", "message"),
    [
        ("MAX_TEXT_BYTES", bytes, "larger than the limit"),
        ("MAX_TEXT_BYTES", gzip.compress, "larger than the limit"),
        ("ALWAYS_UNPACKED_BYTES", bz2.compress, "200 times its size"),
        ("MAX_LINE_LENGTH", bytes, "line 4: the line is longer"),
    ],
)
def test_limits(load, monkeypatch, limit, pack, message):
    content = pack(LIBSVM.encode() + b" " * 100_000)
    assert_clean(load(content))
    monkeypatch.setattr(lines if limit == "MAX_LINE_LENGTH" else archives, limit, 1000)
    with pytest.raises(FileError, match=message):
        load(content)


@pytest.mark.parametrize("text", [LIBSVM, CSV.replace(",", ";")])
def test_random_damage_raises_nothing_but_file_errors(load, text):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        damaged = list(text)
        for position in rng.integers(len(text), size=3):
            damaged[position] = rng.choice([*'\n\t ,;:"#.-e0x²\xa0\x0c', ""])
        try:
            load("".join(damaged))
        except FileError:
            refused += 1
    assert 0 < refused < 300


def test_an_accent_is_the_same_however_it_is_encoded(load):
    assert load("dose,label\n1,gu\u00e9ri\n2,malade\n3,gue\u0301ri\n").labels.tolist() == [-1, 1, -1]
