"""Files that different ranks hold come to one meaning, or to one error."""

import json

import pytest

from torchdqn._classifier.agreement import agree
from torchdqn._classifier.choices import Choices
from torchdqn._classifier.opening import open_labelled, read_examples
from torchdqn._tables.table import ReadOptions
from torchdqn.problems import FileError

STRICT = Choices(strict=True)


class Pending(Exception):
    """A site has said something new, and the others have yet to."""


class Replay:
    """Sites without threads: each starts again until the rounds so far hold all that it asks for."""

    def __init__(self, rounds):
        self.rounds = iter(rounds)

    def gather(self, value):
        if (answers := next(self.rounds, None)) is None:
            raise Pending(json.loads(json.dumps(value)))
        return answers


def agree_all(paths, rounds):
    while True:
        agreed, said = [], []
        for path in paths:
            try:
                agreed.append(agree(open_labelled(path, STRICT, ReadOptions(), None), STRICT, Replay(rounds)))
            except Pending as pending:
                said.append(pending.args[0])
        if not said:
            return agreed
        rounds.append(said)


@pytest.fixture
def load(tmp_path):
    def load_all(*texts, test=None, rounds=None):
        paths = []
        for rank, text in enumerate([*texts, test] if test else texts):
            (tmp_path / f"site{rank}").write_text(text)
            paths.append(str(tmp_path / f"site{rank}"))
        agreed = agree_all(paths[: len(texts)], [] if rounds is None else rounds)
        examples = [site.examples for site in agreed]
        if test:
            examples.append(read_examples(paths[-1], agreed[0].encoding, STRICT, ReadOptions(), None)[0])
        return [
            (matrix.toarray().tolist(), signs.tolist()) for matrix, signs in (e.signed() for e in examples)
        ]

    return load_all


def test_what_ranks_send_does_not_depend_on_their_values_or_their_classes_sizes(load):
    first, second = [], []
    load("a,y\n1,0\n1,0\n1,1\n", "a,y\n5,1\n", rounds=first)
    load("a,y\n2.5,0\n7,1\n9,1\n", "a,y\n6,1\n", rounds=second)
    assert first == second != []


def test_row_names_in_one_file_alone(load):
    assert load(",a,y\n0,5,0\n", "6,1\n", test=",a,y\n9,7,1\n") == [([[5]], [-1]), ([[6]], [1]), ([[7]], [1])]
    with pytest.raises(FileError, match=r"line 3: column 2 \('a'\) holds 'x'"):
        load(",a,y\n0,5,0\n1,x,1\n")


def test_files_with_one_class_and_without_the_last_feature(load):
    assert load("2 1:5\n", "1 3:6\n", "+1.0\n") == [
        ([[5, 0, 0]], [1]),
        ([[0, 0, 6]], [-1]),
        ([[0, 0, 0]], [-1]),
    ]


def test_index_zero_in_one_file_counts_for_all(load):
    assert load("1 1:5\n", "0 0:6\n") == [([[0, 5]], [1]), ([[6, 0]], [-1])]


@pytest.mark.parametrize(("test", "row"), [("1 1:7\n", [7, 0]), ("1 2:7 9:8\n", [0, 7]), ("1\n", [0, 0])])
def test_narrower_and_wider_test_files(load, test, row):
    assert load("0 1:1\n1 2:1\n", test=test)[1] == ([row], [1])


def test_columns_match_by_name_else_by_position(load):
    files = "1,2,no\n", "a,b,label\n1,2,Yes\n", "Label;B;A\nyes;2;1\n"
    results = load(*files, test="b,extra,a,label\n2,9,1,NO\n")
    assert results == [([[1, 2]], [label]) for label in (-1, 1, 1, -1)]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("0 1:1\n1 1:2\n", "-1 1:1\n", "site1: the label '-1' .*'0' of .*site0"),
        ("1 1:1\n", "yes 1:1\n", "site1: the label 'yes'"),
        ("1 1:1\n", "1 2:1\n", "every rank's file has the label '1'"),
        ("1 1:1\n", "1,0\n", "site1: this is CSV but .*site0 is LIBSVM"),
        ("a,b,y\n1,2,0\n", "a,c,y\n1,2,1\n", "site1: there is no column 'b'"),
        ("a,y\n1,0\n", "a,c,y\n1,2,1\n", "site0: there is no column 'c'"),
        ("a,b,sick\n1,1,0\n", "a,sick,b\n1,1,1\n", "site1: the label column is 'b' here but 'sick'"),
        ("1,2,0\n", "1,1\n", "site1: there are 1 feature columns here but 2"),
        ("label,a\n0,1\n", "1,1\n", "site1: the label was taken from another column"),
    ],
)
def test_files_that_disagree(load, first, second, message):
    with pytest.raises(FileError, match=message):
        load(first, second)


@pytest.mark.parametrize(
    ("test", "message"), [("2 1:1\n", "neither '0' nor '1'"), ("1 0:1\n", "from 0 here")]
)
def test_test_files_that_do_not_fit(load, test, message):
    with pytest.raises(FileError, match=message):
        load("0 1:1\n1 2:1\n", test=test)
