"""The direction of imports, and the names that are promised."""

import ast
import re

import glbstream
import glbstream.agents

from .conftest import ROOT


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_core_knows_nothing_of_kafka_or_asyncio():
    files = list((ROOT / "glbstream").rglob("*.py"))
    found = {
        (p.name, name)
        for p in files
        for name in imports(p)
        if re.search(r"\b(agents|faust|aiokafka|asyncio|mode)\b", name)
    }
    assert files
    assert not found


def test_only_one_module_touches_other_libraries_insides():
    prying = set()
    for path in (ROOT / "agents").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_private = isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
            if is_private and ast.unparse(node.value) not in ("self", "os"):
                prying.add(path.name)
    assert prying == {"internals.py"}


def test_every_public_name_loads():
    for package in (glbstream, glbstream.agents):
        assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
