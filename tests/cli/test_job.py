"""What ``solve`` and ``fit`` hand to their optimizer."""

import gc

from torchdqn._cli.main import main


def test_a_command_names_its_model_so_that_the_heap_is_not_searched(tmp_path, monkeypatch):
    (tmp_path / "rows.txt").write_text("1 1:1 3:2\n1 2:0.5\n0 1:-1\n0 3:-1\n")
    monkeypatch.setattr(gc, "get_objects", None)
    monkeypatch.setattr(gc, "get_referrers", None)
    assert main(["solve", str(tmp_path / "rows.txt"), "--nodes", "2", "--quiet"]) == 0
