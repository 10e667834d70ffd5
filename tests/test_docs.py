import re
from pathlib import Path

import pytest

from gpudeconv.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, {})
    assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", text) if not (page.parent / link).exists()] == []


def test_every_option_is_described():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("methods.md", "auto.md"))
    assert [name for method in METHODS.values() for name in method.specs() if f"`{name}`" not in text] == []
