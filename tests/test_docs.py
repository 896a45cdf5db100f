"""Every example in the docs runs, and the API reference misses no public name."""

import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import fastprox

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    try:
        for example in EXAMPLE.finditer(text):
            # The padding makes a traceback show the page's own line numbers.
            padding = "\n" * text.count("\n", 0, example.start(1))
            exec(compile(padding + textwrap.dedent(example[1]), page, "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", ["", *fastprox._SUBMODULES])
def test_reference_lists_every_public_name(module):
    names = getattr(getattr(fastprox, module), "__all__", []) if module else fastprox._HOMES
    heading = f"`fastprox.{module}`" if module else "`fastprox`"
    sections = (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")
    section = "".join(section for section in sections if section.startswith(heading))
    assert set(names) - set(re.findall(r"`(\w+)[`(]", section)) == set()
