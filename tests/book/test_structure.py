"""The rules that keep the library in one design."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from bilinear_lib._families import FAMILIES
from tools.notebooks import CHAPTERS, ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "bilinear_lib").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}
MODELS = ["quantile", "bilinear", "mortality", "logistic", "glm", "copula"]


def nodes(module, kind):
    return [node for node in ast.walk(TREES[module]) if isinstance(node, kind)]


def package(module):
    return ".".join(module.split(".")[:2])


def test_no_files_import_each_other():
    graph = {module: set() for module in FILES}
    for module in FILES:
        for node in nodes(module, ast.ImportFrom):
            wanted = (f"{node.module}.{name.name}" for name in node.names)
            graph[module] |= {name if name in FILES else node.module for name in wanted}
    assert set(TopologicalSorter(graph).static_order()) >= set(FILES)  # or it raises CycleError


@pytest.mark.parametrize("model", MODELS)
def test_every_package_has_the_same_files(model):
    assert {f"bilinear_lib.{model}.{name}" for name in ("fit", "results", "plots")} <= set(FILES)


@pytest.mark.parametrize("module", sorted(set(FILES) - {"bilinear_lib._compat"}))
def test_no_package_reads_anothers_private_attributes(module):
    own = {"_replace", "_fields", "_repr_markdown_"}  # public in named tuples and in IPython
    for other in (name for name in FILES if package(name) == package(module)):
        own |= {node.name for node in nodes(other, ast.FunctionDef)}
        own |= {node.id for node in nodes(other, ast.Name) if isinstance(node.ctx, ast.Store)}
    for node in nodes(module, ast.Attribute):
        private = node.attr.startswith("_") and not node.attr.startswith("__")
        inherited = ast.unparse(node.value) in ("self", "cls", "super()")
        assert not private or inherited or node.attr in own, ast.unparse(node)


def test_no_code_branches_on_the_name_of_a_family():
    for module in FILES:
        for node in nodes(module, ast.Compare):
            text = ast.unparse(node)
            assert "method" in text or not any(repr(name) in text for name in FAMILIES), text


def test_each_numbered_algorithm_is_followed_step_by_step_in_the_code():
    sources = [" ".join(path.read_text("utf-8").split()) for path in FILES.values()]
    book = "".join(page.read_text("utf-8") for page in CHAPTERS.glob("*.md"))
    algorithms = re.findall(r"(?s)\{prf:algorithm\} (.+?)\n(.+?)\n```", book)
    assert algorithms
    for title, body in algorithms:
        code = " ".join(text for text in sources if f'"{title}"' in text)
        for step in re.findall(r"(?m)^(\d)\. ", body):
            assert re.search(rf"[Ss]teps? (\d and )?{step}\b", code), f"{title}, step {step}"
