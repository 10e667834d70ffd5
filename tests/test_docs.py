"""The manual's examples run, its links lead somewhere, and its generated page is current."""

import re
import shutil
import subprocess

import pytest

import gpudeconv as gd
from gpudeconv.methods import METHODS
from tools import api_reference

from . import manual
from .manual import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    manual.run_examples(text)
    assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", text) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if manual.commands_in(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_commands_run(page, command, monkeypatch):
    manual.run_commands(page.read_text("utf-8"), command, monkeypatch)


def test_every_option_is_described():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("methods.md", "auto.md"))
    assert [name for method in METHODS.values() for name in method.specs() if f"`{name}`" not in text] == []


def test_the_api_reference_is_what_the_docstrings_say():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.page(), "run python -m tools.api_reference"


def test_the_api_references_examples_run():
    manual.run_doctests(api_reference.PAGE.read_text("utf-8"))


def test_the_citation_has_this_version():
    assert f"\nversion: {gd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not installed")
def test_the_hosted_workflow_is_valid():
    command = ["actionlint", "-config-file", ".github/actionlint.yaml", ".github/workflows/ci.yml"]
    done = subprocess.run(command, cwd=ROOT, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
