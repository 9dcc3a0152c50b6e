"""The generated C, through its header and under the sanitizers, against ONNX Runtime."""

import ctypes
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import compiled
from compiled import STRICT, built, run
from dira_emulator import Simulator
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits

pytestmark = compiled.needs_compiler
OPTIONS = ("setpoint", "reference", "sensors", "channels", "actuators", "schedule")


def keywords(info, rng):
    """Each now and then, and some of them wrong."""
    layout = info.layout
    N, M, p = len(layout.actuators), len(layout.channels), len(layout.measured)
    rest = np.reshape(info.equilibria, (-1, len(layout.states))).sum(axis=0) * info.state_scale
    wrong = rng.random() < 0.3
    options = {
        "setpoint": layout.operating_point + rest + wrong * np.array(info.state_scale),
        "reference": np.add(layout.reference_point, np.nan if wrong else 0.02),
        "sensors": rng.random(p) < 0.7,
        "channels": rng.random(M) < 0.7,
        "actuators": rng.random(N) < rng.choice([0, 0.7]),
        "schedule": rng.integers(-1, len(layout.nodes) + wrong, M),
        "skipped": int(rng.choice([1, 3, 40])),
    }
    return {k: v for k, v in options.items() if rng.random() < 0.08 and np.size(v)}


def script(code, steps):
    """What ONNX Runtime does in closed loop: the driver's input, and what it should print."""
    controller, simulator = Controller.load(code.model), Simulator(code.scenario)
    layout, rng, words, expected = controller.info.layout, np.random.default_rng(1), [], []
    choices = len(layout.channels) * (2 if layout.wireless else 1)  # the schedule, and any polls
    idle = np.r_[[-1] * choices, np.tile(layout.trim, layout.plan_steps)]
    for _ in range(steps):
        given, y = keywords(controller.info, rng), simulator.outputs[0].copy()
        if layout.wireless:
            given["sensors"] = simulator.came[0] & given.get("sensors", True)
        if rng.random() < 0.05 or not np.all(given.get("sensors", True)):
            y[np.argmin(given.get("sensors", True))] = rng.choice([np.nan, np.inf])
        words += [*y]
        for name in OPTIONS:
            words += [1, *given[name]] if name in given else [0]
        words.append(given.get("skipped", 0))
        try:
            decision = controller.step(y, **given)
        except ValueError:
            expected.append([1, 1, *idle])
            continue
        chosen = np.r_[decision.schedule, decision.polls][:choices]
        expected.append([0, 0, *chosen, *decision.plan.ravel()])
        simulator.step(decision.nodes(len(layout.actuators))[None], decision.plan[None])
    return " ".join(repr(float(word)) for word in words), np.array(expected)


def driver(code, folder, *flags):
    text = Path(__file__).with_name("driver.c").read_text().replace("CTL_", f"{code.name.upper()}_")
    (folder / "driver.c").write_text(re.sub(r"\bctl(?=[_.])", code.name, text))
    sources = folder / "driver.c", code.folder / f"{code.name}.c"
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    run(
        "cc", *STRICT, *checks, *flags, f"-I{code.folder}", *sources, "-o", folder / "driver", "-lm"
    )
    return folder / "driver"


@pytest.mark.parametrize("kind", ["structured", "paper", "carts", "rings", "wireless"])
def test_in_double_precision_it_decides_and_refuses_as_onnx_runtime_does(kind, tmp_path):
    code = built(kind, "double")
    text, expected = script(code, 300)
    first, *lines = run(driver(code, tmp_path), input=text).splitlines()
    found, refused = np.loadtxt(lines), expected[:, 0] == 1
    assert first == f"0 {code.result.footprint.memory}"
    np.testing.assert_array_equal(found[:, 0] > 0, refused)
    assert found[refused, 1].all()
    assert set(found[:, 0]) >= {0, 1, 2, 5, 3 if code.scenario.plant.track else 4}
    np.testing.assert_allclose(found[:, 2:], expected[:, 2:], rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["structured", "paper", "carts", "wireless"])
def test_it_starts_from_the_inputs_in_force_as_onnx_runtime_does(kind):
    code = built(kind, "double")
    controller, library = Controller.load(code.model), ctypes.CDLL(str(code.library))
    layout, memory = (
        controller.info.layout,
        ctypes.create_string_buffer(code.result.footprint.memory),
    )
    reset_from, step = library[f"{code.name}_reset_from"], library[f"{code.name}_step"]
    inputs = layout.trim + np.linspace(0.3, -0.2, len(layout.trim))
    y, schedule = np.add(layout.measured_point, 0.01), np.zeros(len(layout.channels), np.int16)
    plan = np.zeros((layout.plan_steps, len(inputs)))
    assert reset_from(memory, inputs.ctypes) == 0
    controller.reset(inputs=inputs)
    for _ in range(5):
        assert reset_from(memory, np.r_[inputs[:-1], np.inf].ctypes) == 8
        assert step(memory, y.ctypes, None, schedule.ctypes, plan.ctypes) == 0
        np.testing.assert_allclose(plan, controller.step(y).plan, rtol=0, atol=1e-8)


@pytest.mark.parametrize("flags", [[], ["-DSTRUCTURED_SINGLE_SCALAR"]])
def test_in_single_precision_it_keeps_to_the_limits_and_survives_an_overflow(flags, tmp_path):
    code = built("structured", "single")
    layout = with_input_limits(Controller.load(code.model))
    point, M = np.array(layout.measured_point), len(layout.channels)
    readings = [point + 0.1, point + 1e3, point - 1e3, point + 3e38, point + 3e38, point + 0.1]
    text = " ".join(" ".join(map(str, y)) + " 0" * 7 for y in readings)
    found = np.loadtxt(run(driver(code, tmp_path, *flags), input=text).splitlines()[1:])
    assert found[:, 0].tolist() == [0, 0, 0, 6, 6, 0]
    assert (sorted(found[1:3, 2 + M]), sorted(found[1:3, -1])) == ([0, 1.5], [-3, 7])
    assert found[3, 2:].tolist() == [-1] * M + list(layout.trim)
    np.testing.assert_array_equal(found[-1, 2:], found[0, 2:])


def test_it_needs_only_the_math_library_and_has_no_variable_of_its_own(tmp_path):
    code = built("carts", "single")
    flags = "-O2", "-fno-pic", "-fno-stack-protector", "-Wdouble-promotion", "-Wshadow", "-Wvla"
    run("cc", *STRICT, *flags, "-c", code.folder / f"{code.name}.c", "-o", tmp_path / "o")
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "o").splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {
        "sqrtf",
        "memcpy",
        "memset",
        "memmove",
    }
    assert {kind for kind, _ in symbols} <= set("UTtr")
    exported = {name for kind, name in symbols if kind == "T"}
    assert exported == {
        f"{code.name}_{verb}" for verb in ("reset", "reset_from", "step", "self_test")
    }


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_two_models_share_a_cpp_program_and_names_stay_text(tmp_path):
    one, other = built("carts", "single"), built("paper", "double")
    (tmp_path / "main.cpp").write_text(r"""
        #include <cmath>
        #include <cstdio>
        #include "carts_single.h"
        #include "paper_double.h"
        int main() {
            static const char *outputs[] = CARTS_SINGLE_OUTPUT_NAMES;
            static const char *actuators[] = CARTS_SINGLE_ACTUATOR_NAMES;
            static const paper_double_real high[] = PAPER_DOUBLE_INPUT_MAX;
            carts_single_memory one;
            paper_double_memory other;
            std::printf("%s|%s|%s|%s|%s|%g|%g", outputs[0], outputs[1], actuators[0], actuators[1],
                        CARTS_SINGLE_CHECKSUM, (double)CARTS_SINGLE_PERIOD, high[0]);
            return carts_single_self_test(&one) + paper_double_self_test(&other);
        }""")
    for code in (one, other):
        run("cc", *STRICT, "-c", code.folder / f"{code.name}.c", cwd=tmp_path)
    paths = f"-I{one.folder}", f"-I{other.folder}", f"{one.name}.o", f"{other.name}.o"
    run("c++", *STRICT[1:], "main.cpp", *paths, cwd=tmp_path)
    run("c++", *STRICT[1:], "-fsyntax-only", "-x", "c++", one.folder / f"{one.name}.c")
    layout = one.scenario.layout
    facts = [*layout.outputs, *layout.actuators, one.result.checksum, "0.1", "inf"]
    assert run(tmp_path / "a.out").split("|") == facts


def test_a_header_of_another_precision_is_refused(tmp_path):
    single, double = (built("carts", each) for each in ("single", "double"))
    header = (double.folder / "carts_double.h").read_text()
    (tmp_path / "carts_single.h").write_text(
        header.replace("_double", "_single").replace("_DOUBLE", "_SINGLE")
    )
    with pytest.raises(AssertionError, match="not from the same run"):
        run("cc", "-E", shutil.copy(single.folder / "carts_single.c", tmp_path))


def test_the_self_test_fails_on_a_processor_that_computes_wrongly(tmp_path):
    code = built("carts", "single")
    shutil.copy(code.folder / f"{code.name}.h", tmp_path)
    text = (code.folder / f"{code.name}.c").read_text()
    main = f"int main(void) {{ {code.name}_memory m; return {code.name}_self_test(&m) != 7; }}"
    (tmp_path / "bad.c").write_text(text.replace("] * x", "] * 1.2f * x") + main)
    run("cc", "bad.c", "-lm", cwd=tmp_path)
    run(tmp_path / "a.out")
