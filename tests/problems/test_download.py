"""Data sets by name. Every download goes to a server that the test starts."""

import bz2
import gzip
import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from torchdqn._tables import download
from torchdqn.problems import FileError, load_dataset

TEXT = b"+1 1:2\n-1 2:3\n"
FEATURES = [[2, 0, 0], [0, 3, 0]]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.server.body is None:
            self.server.finished.wait(5)
            return
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = [], 200, bz2.compress(TEXT)
        server.finished = threading.Event()
        server.cache = tmp_path / "cache" / "torchdqn"
        monkeypatch.setenv("TORCHDQN_DATA_URL", f"http://127.0.0.1:{server.server_port}/sets/")
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("XDG_CACHE_HOME", str(server.cache.parent))
        monkeypatch.delenv("TORCHDQN_DATA", raising=False)
        source = download.Source("tiny.bz2", 3, hashlib.sha256(TEXT).hexdigest())
        monkeypatch.setitem(download.SOURCES, "tiny", source)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def features(**settings):
    return load_dataset("tiny", **settings).features.toarray().tolist()


def test_downloads_once_and_again_if_the_cache_is_damaged(server):
    assert features() == features() == FEATURES
    assert server.requests == ["/sets/tiny.bz2"]
    (server.cache / "tiny.bz2").write_bytes(server.body[:20])
    assert features() == FEATURES
    assert len(server.requests) == 2


def test_ranks_may_download_at_once(server):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: features(), range(4))) == [FEATURES] * 4
    assert [path.name for path in server.cache.iterdir()] == ["tiny.bz2"]


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [(404, b"", "Not Found"), (200, b"<html>", "hash differs"), (200, bz2.compress(TEXT)[:30], "cut off")],
    ids=["missing", "another page", "cut off"],
)
def test_a_failed_download_leaves_nothing(server, status, body, message):
    server.status, server.body = status, body
    with pytest.raises(FileError, match=f"sets/tiny.bz2: .*{message}.*TORCHDQN_DATA"):
        features()
    assert not list(server.cache.glob("*"))


def test_a_silent_server_times_out(server, monkeypatch):
    server.body = None
    monkeypatch.setattr(download, "SILENCE_SECONDS", 0.1)
    with pytest.raises(FileError, match="timed out"):
        features()


@pytest.mark.parametrize(("limit", "message"), [("MAX_DOWNLOAD_BYTES", "larger"), ("TOTAL_SECONDS", "timed")])
def test_an_endless_download_stops(monkeypatch, limit, message):
    monkeypatch.setattr(download, limit, -1)
    with pytest.raises(FileError, match=message):
        features()


def test_a_cache_that_cannot_be_written(server):
    server.cache.parent.write_text("a file in the way")
    with pytest.raises(FileError, match="XDG_CACHE_HOME"):
        features()


def test_the_data_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    (tmp_path / "tiny.gz").write_bytes(gzip.compress(TEXT))
    assert features(data_dir=tmp_path) == FEATURES
    monkeypatch.setenv("TORCHDQN_DATA", str(tmp_path))
    assert features() == FEATURES
    (tmp_path / "tiny.gz").write_bytes(TEXT * 2)
    with pytest.raises(FileError, match="not the published tiny"):
        features()
    with pytest.raises(FileError, match="no such folder"):
        features(data_dir=tmp_path / "typo")
    assert server.requests == []


@pytest.mark.parametrize(
    ("name", "shape", "positives"),
    [
        ("mushrooms", (8124, 112), 4208),
        ("ijcnn1", (49990, 22), 4853),
        ("w8a", (49749, 300), 1479),
        ("a9a", (32561, 123), 7841),
        ("a9a.t", (16281, 123), 3846),
        ("german.numer", (1000, 24), 300),
    ],
)
def test_real_sets(data_dir, name, shape, positives):
    dataset = load_dataset(name, data_dir=data_dir)
    assert (dataset.features.shape, (dataset.labels > 0).sum()) == (shape, positives)


@pytest.mark.parametrize(
    ("name", "shape", "positives"), [("breast-cancer", (569, 30), 212), ("digits", (1797, 64), 896)]
)
def test_built_in_sets_need_no_download(server, name, shape, positives):
    dataset = load_dataset(name)
    assert (dataset.features.shape, (dataset.labels > 0).sum()) == (shape, positives)
    assert server.requests == []
