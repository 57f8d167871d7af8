"""The README and the docs: every snippet runs, every link leads somewhere, every public name is listed."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n)?```(python|bash)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_run_and_the_links_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for excuse, language, code in BLOCK.findall(text):
        if language == "python":
            compiled = compile(code, page.name, "exec")
            if not excuse:
                exec(compiled, namespace)
            continue
        for script in re.findall(r"\b(?:tools|examples)/[\w/]+\.\w+", code):
            assert (ROOT / script).is_file()
        run = subprocess.run(["bash", "-enc" if excuse else "-ec", code], capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "package", ["torchdqn", "torchdqn.baselines", "torchdqn.problems", "torchdqn.theory"]
)
def test_the_reference_lists_every_public_name(package):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in importlib.import_module(package).__all__ if f"`{name}" not in reference] == []


def test_the_demo_trains_on_real_processes():
    if Path(sys.prefix) != ROOT / ".venv":
        pytest.skip("the demo would install a second environment: run the tests with tools/test.sh")
    run = subprocess.run(["bash", ROOT / "tools" / "demo.sh", "--json"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert result["converged"]
    assert not result["simulated"]
    accuracy, saving = re.search(r"accuracy ([\d.]+)%.* 1/(\d+) of", run.stderr, re.DOTALL).groups()
    assert float(accuracy) > 95
    assert int(saving) >= 40
