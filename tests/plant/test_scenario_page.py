"""The examples in docs/scenario.md run. Training has tests of its own."""

import re
from pathlib import Path

from dira_emulator import load_scenario
from dira_plant.reading.channels import CHANNEL_KEYS
from dira_plant.reading.plants import COST_KEYS, PLANT_KEYS

PAGE = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


def test_the_file_and_the_python_describe_one_plant(tmp_path):
    (tmp_path / "page.toml").write_text(blocks("toml")[0])
    names = {}
    exec("\n".join(block for block in blocks("python") if "train(" not in block), names)
    assert (load_scenario(tmp_path / "page.toml").plant.A == names["scenario"].plant.A).all()
    assert names["reward"] < 0


def test_every_key_is_described():
    assert [key for key in PLANT_KEYS + COST_KEYS + CHANNEL_KEYS if f"`{key}" not in PAGE] == []
