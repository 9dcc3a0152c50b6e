"""The manual's links resolve, and its reference is true. The tutorial has a test of its own."""

import re
from pathlib import Path

import pytest

from dira_emulator import load_scenario
from dira_plant.reading.channels import CHANNEL_KEYS
from dira_plant.reading.plants import COST_KEYS, PLANT_KEYS

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
SCENARIO, PYTHON = (ROOT / f"docs/reference/{name}.md" for name in ("scenario", "python"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def resolves(link, page):
    name, _, anchor = link.partition("#")
    file = page.parent / name if name else page
    if not (anchor and file.exists()):
        return file.exists()
    headings = re.findall(r"^#+ (.*)", prose(file).lower(), re.M)
    return anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(link, page)] == []


def test_every_page_that_the_source_names_exists():
    named = {
        link
        for folder in ("protocol", "runtime", "trainer", "examples", "benchmarks")
        for file in (ROOT / folder).rglob("*")
        if file.suffix in (".py", ".c", ".h", ".toml", ".service")
        for link in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text("utf-8"))
    }
    assert named
    assert [link for link in named if not resolves(link, ROOT / "README.md")] == []


def test_the_file_and_the_python_describe_one_plant(tmp_path):
    (tmp_path / "page.toml").write_text(blocks(SCENARIO, "toml")[0])
    names = {}
    exec("\n".join(code for code in blocks(PYTHON, "python") if "Controller" not in code), names)
    assert (load_scenario(tmp_path / "page.toml").plant.A == names["scenario"].plant.A).all()
    assert names["reward"] < 0


def test_every_key_is_described():
    text = SCENARIO.read_text("utf-8")
    assert [key for key in PLANT_KEYS + COST_KEYS + CHANNEL_KEYS if f"`{key}" not in text] == []
