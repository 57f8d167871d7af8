"""The package as users get it: installed outside the checkout, with no network."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("*.whl"))


def git_url(source):
    if shutil.which("git") is None:
        pytest.skip("needs git")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy the package"]):
        run(*git, *command)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_solves(tmp_path, monkeypatch, package):
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)  # inside a git hook they would point to the checkout
    # A copy, so that the build leaves nothing in the checkout and sees changes that are not committed.
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "torchdqn", source / "torchdqn", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, package(source))
    assert (target / "torchdqn" / "py.typed").is_file()
    modules = [{path.relative_to(top) for path in top.glob("torchdqn/**/*.py")} for top in (source, target)]
    assert modules[0] == modules[1]

    (tmp_path / "data.txt").write_text("1 1:1\n0 1:-1 2:1\n1 2:-2\n0 1:-3\n")
    program = f"""
import runpy, sys, torchdqn
assert torchdqn.__file__.startswith({str(target)!r}), torchdqn.__file__
assert not (heavy := {{"sklearn", "tensorboard", "matplotlib"}} & set(sys.modules)), heavy
runpy.run_path({str(target / "bin" / "torchdqn")!r}, run_name="__main__")
"""
    command = [sys.executable, "-c", program, "solve", "data.txt", "--nodes", "2", "--json"]
    assert json.loads(run(*command, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(target)}))["converged"]
