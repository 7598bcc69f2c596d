"""The docs' code runs, their links lead somewhere, and they name every setting."""

import re
import tomllib

import pytest

from glbstream import Settings, codec
from glbstream.events import Rejection
from glbstream.settings import PoolSettings

from ..conftest import ROOT
from .test_examples import python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def test_the_python_runs(tmp_path):
    code = [block for page in PAGES for block in blocks(page, "python")]
    (tmp_path / "test_snippets.py").write_text("\n".join(code), "utf-8")
    assert " passed" in python("-m", "pytest", "-q", cwd=tmp_path)


def test_the_settings_and_the_events_are_valid():
    tables = [
        tomllib.loads(block)
        for page in (PAGES[0], ROOT / "docs/reference/settings.md")
        for block in blocks(page, "toml")
    ]
    assert [Settings.parse(table) for table in tables]
    lines = blocks(ROOT / "docs/reference/events.md", "json")[0].splitlines()
    assert not [line for line in lines if isinstance(codec.decode(line.encode()), Rejection)]


def test_every_setting_is_described():
    text = "".join(
        (ROOT / "docs/reference" / name).read_text("utf-8")
        for name in ("settings.md", "security.md")
    )
    keys = {*Settings.__annotations__, *PoolSettings.__annotations__} - {"pools"}
    assert not [key for key in keys if f"`{key}`" not in text]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
