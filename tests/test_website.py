"""The pages that the site is built from. `make docs` builds them, and checks every link."""

import importlib
import re

import jaxhear
from tests.release.interface import MODULES
from website import DOCS, pages, reference

RELEASED_PAGES = (
    "aid api architecture commands data feedback formats hlc loco logpower scale speed tvar"
)


def test_every_public_name_has_one_entry_and_a_docstring():
    modules, texts = reference.public_modules(), reference.pages()
    assert {*MODULES, "jaxhear.listener", "jaxhear.plots"} <= {x.__name__ for x in modules}
    entries = re.findall(r"^::: (\S+)\.(\w+)$", "".join(texts.values()), re.MULTILINE)
    described = [(name, getattr(importlib.import_module(home), name)) for home, name in entries]
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            assert sum(name == each and value is other for each, other in described) == 1, name
            assert f"| [`{name}`](" in texts[f"reference/{module.__name__}.md"]
            assert not callable(value) or value.__doc__, name


def test_the_overview_links_each_name_to_its_entry():
    page = reference.with_links((DOCS / "api.md").read_text(encoding="utf-8"))
    linked = re.findall(r"\]\(reference/[\w.]+#[\w.]+\.(\w+)\)", page)
    assert {"run", "TVAR", "plot_fit"} <= {*linked} and len(linked) >= len(jaxhear.__all__) / 2


def test_every_released_page_keeps_its_path():
    assert {f"{name}.md" for name in RELEASED_PAGES.split()} <= pages.manual().keys()


def test_a_link_to_an_example_leads_to_its_listing():
    texts = pages.manual()
    assert "](../examples/train_network.md)" in texts["tutorials/own_filter.md"]
    assert (DOCS.parent / "examples/train_network.py").read_text() in texts[
        "examples/train_network.md"
    ]
    assert "](train_network.md)" in texts["examples/index.md"]
