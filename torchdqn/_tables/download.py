"""The paper's data sets by name: from a folder, the cache or the LIBSVM site, checked against a hash."""

import hashlib
import http.client
import os
import time
import urllib.request
import uuid
from pathlib import Path
from typing import NamedTuple

from .._text import FileError, StrPath, fault, open_unpacked

BASE_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
SILENCE_SECONDS = 30.0
TOTAL_SECONDS = 600.0
MAX_DOWNLOAD_BYTES = 2**26

_FOLDER_OPTION = "data_dir (--data-dir) or TORCHDQN_DATA"


class Source(NamedTuple):
    remote_name: str
    dimension: int
    sha256: str  # of the text, so that any compression of it passes


SOURCES = {
    "mushrooms": Source("mushrooms", 112, "f39a4eb628dc61a7d43760815b061c9e497aa728ce1ad8bde57a09ef6043b538"),
    "ijcnn1": Source("ijcnn1.bz2", 22, "16506cad788cf7c9607454150ed1994788204bac2ff4c9cb3b320036b6950d3f"),
    "w8a": Source("w8a", 300, "6a9fa8fd5f524303240a5db07d4b3d4a51e8b7b4b20a914105d8e3e8c81640f2"),
    "a9a": Source("a9a", 123, "f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906"),
    "a9a.t": Source("a9a.t", 123, "1f448a153f0320399a7e40836eb207655b0bde0f21fc941cc472193daa9f5de9"),
}


def find_in_folder(name: str, data_dir: StrPath | None) -> Path | None:
    """The file of that name, plain or compressed, in the data folder, if there are both."""
    folder = data_dir or os.environ.get("TORCHDQN_DATA")
    if not folder:
        return None
    if not Path(folder).expanduser().is_dir():
        raise fault(folder, None, f"there is no such folder: correct {_FOLDER_OPTION}")
    candidates = (Path(folder, name + suffix).expanduser() for suffix in ("", ".bz2", ".gz", ".xz"))
    return next(filter(os.path.isfile, candidates), None)


def fetch(name: str, data_dir: StrPath | None) -> Path:
    """The path of a checked copy of one of SOURCES."""
    source = SOURCES[name]
    if (local := find_in_folder(name, data_dir)) is not None:
        if _digest(local) != source.sha256:
            cause = f"this is not the published {name}, as its SHA-256 hash differs"
            raise fault(local, None, f"{cause}: replace it, or give its path to read it as it is")
        return local
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchdqn"
    cached = cache / source.remote_name
    if not _is_intact(cached, source):
        _download(source, cached)
    return cached


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with open_unpacked(path) as stream:
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _is_intact(path: Path, source: Source) -> bool:
    try:
        return _digest(path) == source.sha256
    except FileError:
        return False


def _download(source: Source, target: Path) -> None:
    url = f"{(os.environ.get('TORCHDQN_DATA_URL') or BASE_URL).rstrip('/')}/{source.remote_name}"
    content = _get(url)
    # Ranks may download at once. Each writes a file of its own, and only a checked one gets the real name.
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            if not _is_intact(partial, source):
                raise _failed(url, "it is cut off or altered, as its SHA-256 hash differs")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cause = f"the download cannot be stored ({error.strerror})"
        raise fault(target, None, f"{cause}: set XDG_CACHE_HOME to a folder that can be written") from None


def _get(url: str) -> bytearray:
    content = bytearray()
    deadline = time.monotonic() + TOTAL_SECONDS
    try:
        with urllib.request.urlopen(url, timeout=SILENCE_SECONDS) as response:
            while chunk := response.read1(2**16):
                content += chunk
                if len(content) > MAX_DOWNLOAD_BYTES:
                    raise ValueError("it is far larger than the data set")
                if time.monotonic() > deadline:
                    raise TimeoutError(f"timed out after {TOTAL_SECONDS:g} s")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _failed(url, str(getattr(error, "reason", error))) from None
    return content


def _failed(url: str, cause: str) -> FileError:
    cure = f"try again, or put the file in a folder and name that with {_FOLDER_OPTION}"
    return fault(url, None, f"the download failed ({cause}): {cure}")
