"""LIBSVM files: a label, then index:value pairs, on each line."""

import io
import math
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import scipy.sparse

from .._text import FileError, Line, StrPath, fault, is_comment, is_missing, is_number, narrow, show
from .table import MAX_FEATURES, SAMPLE_LINES, Column, Matrix, Table, value_key, widened

_BATCH_CHARACTERS = 2**19
_ROW_WITH_PAIR = re.compile(r"\s*([^\s,;]+\s+)?(qid|-?\d+):")


def has_pair(text: str) -> bool:
    """Whether a line begins as a LIBSVM row with features does."""
    return _ROW_WITH_PAIR.match(narrow(text)) is not None


def read_libsvm(path: StrPath, lines: Iterable[Line], needs_labels: bool) -> Table:
    labels = _Labels(path, needs_labels)
    blocks = [_parse(path, batch) for batch in _batches(_rows(lines), labels)]
    if not blocks:
        raise fault(path, None, "there are no rows of data: check that this is the right file")
    width = max(block.shape[1] for block in blocks)
    features = scipy.sparse.vstack([widened(block, width) for block in blocks], format="csr")
    texts, codes = list(labels.code_of), np.array(labels.codes, dtype=np.int32)
    return Table(
        os.fspath(path),
        [Column(np.broadcast_to(np.nan, codes.shape), codes, texts)],
        sparse=features,
        format="LIBSVM",
        reread=lambda: ((line, [texts[code]]) for line, code in zip(labels.lines, codes, strict=True)),
    )


class _Labels:
    """Takes the labels off the lines, because scikit-learn could only read them as numbers."""

    def __init__(self, path: StrPath, required: bool) -> None:
        self.code_of: dict[str, int] = {}
        self.codes = array("i")
        self.lines = array("q")
        self._path = path
        self._required = required

    def take(self, line: int, text: str) -> str:
        """Returns the rest of the line."""
        label, *pairs = text.split(None, 1)
        if ":" in narrow(label):
            if self._required:
                raise fault(
                    self._path, line, f"the line begins with {show(label)}: put the row's label first"
                )
            label, pairs = "", [text]
        self.codes.append(self.code_of.setdefault(label, len(self.code_of)))
        self.lines.append(line)
        return narrow(pairs[0]) if pairs else ""


def _rows(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines without comments, and without titles: leading lines that begin with no label."""
    rows = ((line, text.partition("#")[0] or text) for line, text in lines if not is_comment(text))
    rows = (row for row in rows if not row[1].isspace())
    sample = list(islice(rows, SAMPLE_LINES))
    words = [text.split(None, 1)[0] for _, text in sample]
    keys = [value_key(word) for word in words]
    start = 0
    if any(has_pair(text) for _, text in sample):
        for word, (_, text) in zip(words, sample, strict=True):
            if has_pair(text) or is_number(word) or is_missing(word) or keys.count(keys[start]) > 1:
                break
            start += 1
    return chain(sample[start:], rows)


def _batches(rows: Iterable[Line], labels: _Labels) -> Iterator[list[Line]]:
    batch: list[Line] = []
    size = 0
    for line, text in rows:
        batch.append((line, labels.take(line, text)))
        size += len(text)
        if size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _parse(path: StrPath, batch: list[Line], is_sorted: bool = False) -> Matrix:
    from sklearn.datasets import load_svmlight_file  # takes a second to import

    text = "".join(f"0 {pairs}\n" for _, pairs in batch).replace("\N{NO-BREAK SPACE}", " ")
    try:
        block = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)[0]
    except (ValueError, OverflowError):
        if is_sorted:
            raise _locate_fault(path, batch) from None
        return _parse(
            path, [(line, " ".join(sorted(_split(pairs), key=_index))) for line, pairs in batch], True
        )
    if block.shape[1] > MAX_FEATURES + 1 or "_" in text or not np.isfinite(block.data).all():
        raise _locate_fault(path, batch)
    parts = block.data, block.indices.astype(np.int32), block.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, shape=block.shape)


def _split(pairs: str) -> list[str]:
    return re.findall(r"[^ \t\xa0]+", pairs)


def _index(pair: str) -> float:
    index = pair.partition(":")[0]
    return float(index) if index.isdecimal() else -1 if index == "qid" else math.inf


def _locate_fault(path: StrPath, batch: list[Line]) -> FileError:
    for line, pairs in batch:
        previous = -1.0
        for position, pair in enumerate(_split(pairs)):
            index, colon, value = pair.partition(":")
            if index == "qid" and position == 0:
                continue
            if not (colon and pair.isascii() and index.isdecimal()):
                return fault(path, line, f"{show(pair)} is not index:value: write each feature like 3:0.5")
            if float(index) > MAX_FEATURES:
                cause = f"the feature index {show(index)} is above the limit of {MAX_FEATURES:,}"
                return fault(path, line, f"{cause}: number the features from 1, without gaps")
            if float(index) == previous:
                return fault(path, line, f"index {index} comes after index {index}: give each index once")
            if "," in value:
                return fault(path, line, f"{show(pair)} has a comma: use decimal points, and spaces between")
            if not (is_number(value) and math.isfinite(float(value))):
                cause = f"the value in {show(pair)} is not a finite number"
                return fault(path, line, f"{cause}: correct it, or delete the row")
            previous = float(index)
    return fault(path, batch[0][0], "the text from here on is not LIBSVM: write rows like '+1 3:0.5 7:2'")
