"""import-linter holds the order of the folders. This holds that of the files within them."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "fastaoi").rglob("*.py")
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


def test_no_imports_form_a_circle():
    graph = {module: FILES.keys() & set(imported_by(path)) for module, path in FILES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)
