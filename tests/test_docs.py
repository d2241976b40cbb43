"""Every `python` block of the README and the docs runs, and every link between pages leads somewhere."""

import inspect
import re
import shutil
from pathlib import Path

import pytest

import chains
import mam

ROOT = Path(__file__).parents[1]
PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```.*?^```|`[^`\n]*`", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if BLOCK.search(page.read_text("utf-8"))])
def test_examples_run(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = PAGES[name].read_text("utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback give the line of the page.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], PAGES[name], "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", FENCED.sub("", PAGES[name].read_text("utf-8")))
    assert [link for link in links if not (PAGES[name].parent / link).exists()] == []


def test_the_reference_gives_every_public_name_with_its_signature():
    def call(name, value):
        if isinstance(value, type) and issubclass(value, Exception):
            return f"`{name}`"
        signature = inspect.signature(value.__init__ if hasattr(value, "to_dict") else value)
        plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
        return f"`{name}{inspect.Signature(plain)}`".replace("=<needed>", "")

    owners = [("", chains), ("", mam), ("plots.", chains.plots), ("analytic.", chains.analytic)]
    public = [(prefix + name, getattr(owner, name)) for prefix, owner in owners for name in owner.__all__]
    calls, text = [call(*each) for each in public if callable(each[1])], PAGES["docs/api.md"].read_text("utf-8")
    assert [each for each in calls if each not in text] == []
