"""The import directions, the edge install, and the wheel."""

import ast
import graphlib
import json
import subprocess
import sys
import tomllib
import zipfile
from collections import defaultdict
from importlib.util import resolve_name
from itertools import count
from pathlib import Path

import pytest

import rigs
import toy_model

ROOT = Path(__file__).parents[1]
EDGE = {"numpy", "onnxruntime", "zmq"}
ALLOWED = {
    "protocol/dira_protocol": {"numpy", "zmq"},
    "runtime/dira_runtime": {"dira_protocol", "prometheus_client", *EDGE},
    "runtime/dira_plant": {"dira_protocol", "numpy", "scipy", "fmpy"},
    "trainer/dira_compiler": {
        "dira_protocol",
        "dira_plant",
        "dira_runtime",
        "numpy",
        "onnx",
        "jinja2",
    },
    "runtime/dira_emulator": {"dira_protocol", "dira_plant", "scipy", *EDGE},
}
# Runs a command as if only some libraries were installed.
WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1].split()))
from dira_cli.main import main
sys.exit(main(sys.argv[2:]))
"""
TRAIN = "torch onnx matplotlib tqdm joblib jinja2 threadpoolctl"


def imports(package):
    names = set()
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    return (
        {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {Path(package).name}
    )


def import_graph(*roots):
    """For each module, those of the same source that it imports anywhere in its text."""
    files = {
        file.relative_to(root).with_suffix("").parts: file
        for root in roots
        for file in root.rglob("*.py")
    }
    graph = defaultdict(set)
    for module, file in files.items():
        names = []
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), ".".join(module[:-1]))
                names += [f"{base}.{alias.name}" for alias in node.names]
        for parts in (tuple(name.split(".")) for name in names):
            homes = (parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__"))
            graph[module].update([home for home in homes if home in files][:1])
    return graph


def circle(graph):
    """A circle among the files and subfolders of any one folder, or None.

    An import counts between the two entries where the paths part, so every circle of modules
    shows as one of these.
    """
    entries = graphlib.TopologicalSorter()
    for module, imported in graph.items():
        for other in imported - {module}:
            depth = next(k for k in count(1) if module[:k] != other[:k])
            entries.add(".".join(module[:depth]), ".".join(other[:depth]))
    try:
        entries.prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return None


def without(libraries, *words):
    command = [sys.executable, "-c", WITHOUT, libraries, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    assert "numpy" in imports(package) <= ALLOWED[package]


def test_no_import_goes_in_a_circle():
    graph = import_graph(ROOT / "protocol", ROOT / "runtime", ROOT / "trainer")
    assert ("dira_trainer", "methods") in graph["dira_trainer", "__init__"]
    assert circle(graph) is None


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a": "import p.b", "b": "def f():\n from p import a"}, {"p.a", "p.b"}),
        ({"a": "from .b import B", "b": "if TYPE_CHECKING:\n from p.a import A"}, {"p.a", "p.b"}),
        ({"x/a": "import p.y.a", "x/b": "", "y/a": "", "y/b": "import p.x.b"}, {"p.x", "p.y"}),
        ({"__init__": "from p.a import A", "a": "from p import B"}, {"p.__init__", "p.a"}),
        ({"__init__": "from p.a import A", "a": "from p import b", "b": ""}, None),
    ],
)
def test_circles_are_found_in_late_imports_and_between_folders(tmp_path, files, expected):
    for name, text in files.items():
        file = tmp_path / "p" / f"{name}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert circle(import_graph(tmp_path)) == expected


def test_the_trainer_imports_neither_the_command_nor_the_emulators():
    assert not {"dira_cli", "dira_emulator"} & imports("trainer/dira_trainer")


def test_the_edge_install_has_three_dependencies():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [name.partition(">")[0] for name in required] == ["numpy", "onnxruntime", "pyzmq"]


@pytest.mark.parametrize(
    "command", ["serve", "status", "operate", "keygen", "replay", "gateway", "pair"]
)
def test_edge_commands_load_without_torch_onnx_or_scipy(command):
    result = without(f"scipy prometheus_client {TRAIN}", command, "--help")
    assert result.stdout.startswith(f"usage: dira {command}"), result.stderr


def test_a_model_runs_without_torch_onnx_or_scipy(tmp_path):
    scenario = rigs.scenario(rigs.plant(1.1, 1.0), rigs.channel(0.1))
    (tmp_path / "model.onnx").write_bytes(toy_model.build(scenario))
    result = without(f"scipy {TRAIN}", "inspect", tmp_path / "model.onnx", "--json")
    assert json.loads(result.stdout)["name"] == "test"


def test_a_missing_extra_is_named():
    result = without(TRAIN, "train", "rig.toml", "-o", "model.onnx")
    assert result.returncode == 2
    assert 'pip install ".[train]"' in result.stderr


def test_the_wheel_holds_every_file_of_every_package(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    sources = {
        file.relative_to(ROOT / folder).as_posix()
        for folder in ("protocol", "runtime", "trainer")
        for file in (ROOT / folder).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    assert packed == sources
    assert "dira_emulator/examples/paper-8x6.toml" in packed
