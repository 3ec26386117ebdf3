"""The manual's examples run, and its links lead somewhere."""

import functools
import inspect
import itertools
import re
import runpy
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

import dolfinx_enkf as da

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def python_blocks(page):
    """Return each block of Python with the number of lines before it."""
    fences = [token for token in tokens(page) if token.type == "fence"]
    return [(fence.map[0] + 1, fence.content) for fence in fences if fence.info == "python"]


def links(page):
    """Return the file and the anchor of each link or picture that stays within the project."""
    inline = [child for token in tokens(page) for child in token.children or ()]
    targets = [token.attrs.get("href") or token.attrs.get("src") for token in inline]
    parts = [urlsplit(target) for target in targets if target]
    return [
        ((page.parent / unquote(part.path)).resolve() if part.path else page, part.fragment)
        for part in parts
        if not part.scheme
    ]


def anchors(page):
    """Return the headings' anchors, as GitHub makes them."""
    found = tokens(page)
    titles = [found[i + 1] for i, token in enumerate(found) if token.type == "heading_open"]
    texts = ["".join(child.content for child in title.children) for title in titles]
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in texts}


def run_examples(page, folder, given=None):
    source = ""
    for line, block in python_blocks(page):  # padded, so that a traceback gives the page's line
        source += "\n" * (line - source.count("\n")) + block
    script = folder / f"{page.stem}_examples.py"
    script.write_text(source, encoding="utf-8")
    return runpy.run_path(str(script), given, run_name="__main__")


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name)
def test_examples_run_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    stands_alone = "import dolfinx_enkf" in python_blocks(page)[0][1]
    defined = run_examples(page, tmp_path, {} if stands_alone else run_examples(PAGES[0], tmp_path))
    assert any(not key.startswith("__") for key in defined)
    printed = capsys.readouterr().out
    fences = [token for token in tokens(page) if token.type == "fence"]
    for code, shown in itertools.pairwise(fences):
        if (code.info, shown.info) == ("python", "text") and shown.map[0] == code.map[1] + 1:
            assert shown.content in printed


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links(page)
        if not (target.exists() and target.is_relative_to(ROOT.resolve()))
        or (anchor and target.suffix == ".md" and unquote(anchor) not in anchors(target))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    listed = {target for target, _ in links(PAGES[0])}
    assert not [name(page) for page in PAGES[1:] if page.resolve() not in listed]


def test_the_api_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: (?:dolfinx_enkf::)?([\w.]+)", text, re.MULTILINE))
    public = {*da.__all__, *da.priors.__all__, *(f"plots.{name}" for name in da.plots.__all__)}
    assert public - listed == {"plots", "priors"}  # the modules, whose names are listed one by one


def test_sphinx_finds_no_type_in_the_summary_of_a_models_property():
    for kind in (da.Dynamics, da.ArrayModel, da.Model):
        for value in vars(kind).values():
            if isinstance(value, property | functools.cached_property) and value.__doc__:
                assert ": " not in value.__doc__.splitlines()[0]


def test_the_default_inflation_is_written_as_a_user_would():
    assert "None = Hybrid()," in inspect.getsource(da.Filter.__init__)  # Sphinx shows the source
