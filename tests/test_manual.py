import json
import re
import runpy
from pathlib import Path

import pytest

import jaxrel as rel

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_api_page_lists_exactly_the_public_names():
    tables = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("## Public names")[1]
    public = {name for module in (rel, rel.examples, rel.plot, rel.structures) for name in module.__all__}
    assert set(re.findall(r"`(\w+)`", tables)) == public


def test_the_reference_shows_the_released_members_and_no_internal_ones():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    shown = {path: each for objects in reference["list_sections"]().values() for path, each in objects.items()}
    released = json.loads((ROOT / "tests" / "release" / "410faff.json").read_text(encoding="utf-8"))
    for name, record in released["names"].items():
        if members := set(record["members"]):
            assert members <= set(reference["list_members"](shown[f"jaxrel.{name}"])), name
    for kind in (each for each in shown.values() if isinstance(each, type)):
        members = set(reference["list_members"](kind))
        assert not {"model", "summary", "facts", "tables", "provenance", "bind"} & members


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_installation_is_from_a_clone(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([\w./-]+\.\w+)[)#]", text):
        assert (page.parent / link).exists(), link
    assert not re.search(r"pip install [^\n`#&]*jaxrel", text), "jaxrel is not on PyPI: install it from a clone"


def list_pages_with_code():
    for page in PAGES:
        if "```python" in page.read_text(encoding="utf-8"):
            is_slow = page.stem in ("design", "optimizers", "structures", "surrogates")
            yield pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", list(list_pages_with_code()))
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for index, block in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        (script := tmp_path / f"block_{index}.py").write_text(block, encoding="utf-8")  # the translator reads source
        exec(compile(block, script, "exec"), scope)
