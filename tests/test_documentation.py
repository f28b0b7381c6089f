"""The code in the manual and in the docstrings runs. tests/release runs the examples."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import jaxhear

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jaxhear.__path__, "jaxhear.")]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_lead_somewhere(page):
    text, names = page.read_text(), {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([\w./-]+\.\w+)[#)]", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(
    "package",
    sorted(
        {
            ".".join(name.split(".")[1:3]) if ".models." in name else name.split(".")[1]
            for name in MODULES
        }
        - {"models"}
    ),
)
def test_docstring_examples(package):
    for name in MODULES:
        if f"{name}.".startswith(f"jaxhear.{package}."):
            assert doctest.testmod(importlib.import_module(name)).failed == 0


def test_the_api_page_names_everything_exported():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in jaxhear.__all__ if not re.search(rf"`{name}\b", page)] == []
