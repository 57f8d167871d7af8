"""The package's structure: imports point downwards, in no circle, and underscored members stay at home."""

import ast
from importlib.util import find_spec, resolve_name
from pathlib import Path

import networkx as nx
import pytest

# From the top. A package may import those in later rows, and those in its own row if no circle arises.
LAYERS = [
    ["__init__", "__main__"],
    ["_cli", "_studies", "integrations"],
    ["_classifier", "problems", "baselines", "theory", "_monitor", "_checkpoints"],
    ["_optim"],
    ["_methods"],
    ["_compression"],
    ["_group"],
    ["_links"],
    ["_topology"],
    ["_tables"],
    ["_checks", "_text", "_version"],
]
DEPTH = {package: depth for depth, row in enumerate(LAYERS) for package in row}


def imports(sources):
    """(module, imported module, names) for every import, also in functions and under ``TYPE_CHECKING``."""
    for module, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found = [(alias.name, "") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
                found = [(base, alias.name) for alias in node.names]
            else:
                continue
            for base, name in found:
                choices = f"{base}.{name}", f"{base}.{name}.__init__", base, f"{base}.__init__"
                if target := next((choice for choice in choices if choice in sources), None):
                    yield module, target, name


def package(module):
    return module.split(".")[1]


def is_underscored(name):
    return name.startswith("_") and not name.endswith("__")


def packages_without_a_layer(sources):
    return sorted(set(map(package, sources)) - DEPTH.keys())


def upward_imports(sources):
    return [
        f"{module} imports {target}"
        for module, target, _ in imports(sources)
        if DEPTH.get(package(target), len(LAYERS)) < DEPTH.get(package(module), 0)
    ]


def circles(sources):
    modules = nx.DiGraph([edge[:2] for edge in imports(sources)])
    packages = nx.relabel_nodes(modules, package)
    parts = [*nx.strongly_connected_components(modules), *nx.strongly_connected_components(packages)]
    return [sorted(part) for part in parts if len(part) > 1]


def imports_of_a_method_by_another(sources):
    """A method's folder is used by no other method, and by none of the common parts beside them."""
    return [
        f"{module} imports {target}"
        for module, target, _ in imports(sources)
        if package(module) == package(target) == "_methods"
        and target.count(".") > 2
        and module.split(".")[2] != target.split(".")[2]
    ]


def underscored_imports(sources):
    return [
        f"{module} imports {name} from {target}"
        for module, target, name in imports(sources)
        if package(module) != package(target)
        and any(map(is_underscored, [*target.split(".")[2:], name if name != package(target) else ""]))
    ]


def underscored_attributes(sources):
    """Those that a package reads, but only another defines. Without types, they are matched by name."""
    owners, reads = {}, []
    for module, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_underscored(node.attr):
                if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
                    owners.setdefault(node.attr, set()).add(package(module))
                else:
                    reads.append((module, node))
            elif isinstance(node, ast.Subscript) and ast.unparse(node.value) == "vars(self)":
                owners.setdefault(ast.unparse(node.slice).strip("'"), set()).add(package(module))
            elif isinstance(node, ast.ClassDef | ast.Module):
                for name in defined_names(node):
                    owners.setdefault(name, set()).add(package(module))
    return [
        f"{module}:{node.lineno} uses {ast.unparse(node)}"
        for module, node in reads
        if node.attr in owners and package(module) not in owners[node.attr]
    ]


def defined_names(scope):
    for statement in scope.body:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield statement.name
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


# Each rule, with programs that break it.
BREACHES = [
    (packages_without_a_layer, {"_new.a": ""}),
    (upward_imports, {"_links.a": "def f():\n from .._group import b", "_group.b": ""}),
    (upward_imports, {"_links.a": "import torchdqn", "__init__": ""}),
    (circles, {"_group.a": "if TYPE_CHECKING:\n from .b import B", "_group.b": "from . import a"}),
    (circles, {"_cli.a": "from .._studies import b", "_studies.b": "from .._cli import c", "_cli.c": ""}),
    (imports_of_a_method_by_another, {"_methods.one.a": "from ..two import b", "_methods.two.b": ""}),
    (underscored_imports, {"_cli.a": "from ..problems._b import f", "problems._b": ""}),
    (underscored_imports, {"_cli.a": "from ..theory import _f", "theory": ""}),
    (underscored_attributes, {"_cli.a": "node._lane", "_methods.b": "def f(self):\n self._lane = 1"}),
    (underscored_attributes, {"_cli.a": "graph._size = 1", "_topology.b": "class B:\n _size: int"}),
]


@pytest.fixture(scope="module")
def sources():
    root = Path(find_spec("torchdqn").origin).parents[1]
    return {
        ".".join(path.relative_to(root).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in sorted((root / "torchdqn").rglob("*.py"))
    }


@pytest.mark.parametrize("breaches", list(dict(BREACHES)))
def test_the_package_has_no(breaches, sources):
    found = breaches(sources)
    assert not found, "\n".join(map(str, found))


@pytest.mark.parametrize(("rule", "program"), BREACHES)
def test_a_breach_is_found(rule, program):
    assert rule({f"torchdqn.{module}": ast.parse(text) for module, text in program.items()})
