"""Every example in the README and the manual runs, as a new user would run it."""

import inspect
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import airig_jax as airig
from airig_jax._app.cli import main
from airig_jax._app.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("airig ")]


def pages_with(find):
    return pytest.mark.parametrize("page", [*filter(find, PAGES)], ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIRIG_NO_CACHE", "1")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pages_with(lambda page: blocks(page, "python"))
def test_python_examples(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pages_with(commands)
def test_commands(page):
    rng = np.random.default_rng(0)
    for name in ("train.csv", "test.csv", "new.csv"):
        rows = [f"{a},{b},{'yes' if a > b else 'no'}" for a, b in rng.normal(size=(40, 2))]
        Path(name).write_text("\n".join(["height,width,label", *rows]))
    for words in commands(page):
        if words[0] == "compare":  # minutes long; tests/paper runs it on a small grid
            assert build_parser().parse_args(words).command == "compare"
        else:
            assert main(words) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


FOR_CONTRIBUTORS = {"architecture.md", "benchmarks.md", "method.md"}


@pages_with(lambda page: page.name not in FOR_CONTRIBUTORS)
def test_users_meet_none_of_the_codes_own_words(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    words = r"\b(?:hosts?|polish\w*|(?:the|its|all) (?:leaves|forces)|(?:each|eight) turns?)\b"
    assert not re.findall(words, prose, re.IGNORECASE)


def test_the_api_page_has_every_name_with_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in airig.__all__ if f"`{name}`" not in page] == []
    rows = re.findall(r"^\| (`[\w`, ]+`) \| `([^`]*[,=][^`]*)`", page, re.MULTILINE)
    assert len(rows) > 15
    for names, arguments in rows:
        written = inspect.signature(eval(f"lambda {arguments}: 0")).parameters.values()
        for name in re.findall(r"\w+", names):
            real = inspect.signature(getattr(airig, name)).parameters.values()
            assert [each.replace(annotation=each.empty) for each in real] == [*written], name
