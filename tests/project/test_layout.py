"""The direction of imports, and the names that are promised."""

import ast
import re
import tomllib

import glbstream
import glbstream.agents

from ..conftest import ROOT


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


def test_only_one_folder_touches_other_libraries_insides():
    prying, private = set(), re.compile("_(?!replace$)[a-z]")  # A named tuple's is public.
    for path in (ROOT / "agents").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_private = isinstance(node, ast.Attribute) and private.match(node.attr)
            if is_private and ast.unparse(node.value) not in ("self", "os", "sys", "super()"):
                prying.add(path.parent.name)
    assert prying == {"internals"}


def test_every_public_name_loads():
    for package in (glbstream, glbstream.agents):
        assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__


def test_no_folder_grows_past_fifteen_files():
    sizes = {
        str(package.parent.relative_to(ROOT)): len(list(package.parent.glob("[!_]*.py")))
        for top in ("glbstream", "agents", "tests", "bench")
        for package in (ROOT / top).rglob("__init__.py")
    }
    assert "agents/kafka" in sizes
    assert not {folder: size for folder, size in sizes.items() if size > 15}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([*prefix, *package.parent.relative_to(ROOT).parts])
        for top, prefix in (("glbstream", []), ("agents", ["glbstream"]))
        for package in (ROOT / top).rglob("__init__.py")
    }
    assert set(listed["packages"]) == found
