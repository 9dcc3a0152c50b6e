"""Constants in single precision: declared ones change, and a user's do not."""

import shutil

import numpy as np
import onnx
import pytest
import torch

import compiled
import rigs
from compiled import RELEASE, built, run
from dira_compiler import compile_model
from dira_compiler.passes.single_precision import for_single_precision, rounded_inwards
from dira_runtime import Controller
from dira_trainer.export.precision import by_precision
from dira_trainer.export.tracer import trace


def constants_used(graph):
    values = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
    return [values[name] for node in graph.node for name in node.input if name in values]


def test_a_twin_follows_its_constant_and_no_other_of_the_same_value():
    x, guard = torch.ones(1, 2, dtype=torch.float64), by_precision(0.25, [0.5, 2])
    plain = torch.full((2,), 0.25, dtype=torch.float64)
    graph = trace(lambda: {"y": ((x + guard) * plain) / (1 - guard).unsqueeze(0)}, {"x": x})
    double, single = (
        [each.tolist() for each in constants_used(g)] for g in (graph, for_single_precision(graph))
    )
    assert double == [[0.25, 0.25], [0.25, 0.25], [[0.75, 0.75]]]
    assert single == [[0.5, 2], [0.25, 0.25], [[0.5, -1]]]


@pytest.mark.parametrize(("file", "largest"), [("paper", 1 - 2.0**-12), ("structured", 1e-30)])
def test_a_stored_model_gets_the_twins_that_it_did_not_declare(file, largest):
    graph = onnx.load(RELEASE / f"{file}.onnx").graph
    pairs = zip(constants_used(graph), constants_used(for_single_precision(graph)), strict=True)
    changed = [new.max() for old, new in pairs if not np.allclose(old, new, rtol=2e-7, atol=0)]
    assert changed == pytest.approx([largest], rel=1e-12, abs=0)


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_is_rounded_inwards_and_no_further(side):
    bounds = np.outer([1, -1], [0, 0.1, 0.5, 0.999999, 1e-35, 1e-42, 3e38, np.inf]).ravel()
    rounded = rounded_inwards(bounds, side)
    assert (side * rounded >= side * bounds).all()
    np.testing.assert_array_equal(rounded, rounded.astype(np.float32))
    np.testing.assert_allclose(rounded, bounds, rtol=2.0**-23, atol=2e-38)


@compiled.needs_compiler
def test_inputs_reach_their_limits_and_never_pass_them(tmp_path):
    low, high = np.array([-0.1, -0.3]), np.array([0.999999, 0.1])
    plant = rigs.plant(0.9 * np.eye(2), np.eye(2), input_min=low, input_max=high, trim=[0, 0.1])
    model = compiled.write_model(
        rigs.scenario(plant, *[rigs.channel(0.1)] * 2), tmp_path / "m.onnx"
    )
    with compiled.brief_check():
        compile_model(model, tmp_path, library=True)
    controller = Controller.load(model, library=tmp_path / "libctl.so")
    for x, limit in ((-100, high), (100, low)):
        controller.reset()
        np.testing.assert_allclose(controller.step([x, x]).control, limit, rtol=2.0**-23)
    (tmp_path / "main.c").write_text("""#include "ctl.c"
        static int within(const float *u) {
            return u[0] >= -0.1 && u[0] <= 0.999999 && u[1] >= -0.3 && u[1] <= 0.1;
        }
        int main(void) {
            const float readings[][2] = {{-100, -100}, {100, 100}, {NAN, 0}};
            const float low[] = CTL_INPUT_MIN, high[] = CTL_INPUT_MAX;
            ctl_memory memory; int16_t schedule[2]; float u[2];
            for (int k = 0; k < 3; k++) {
                ctl_reset(&memory);
                ctl_step(&memory, readings[k], NULL, schedule, u);
                if (!within(u)) return 1 + k;
            }
            return !within(low) || !within(high);
        }""")
    run("cc", "main.c", "-lm", cwd=tmp_path)
    run(tmp_path / "a.out")


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs GCC")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-fsingle-precision-constant"], "cannot_be_built_with_fsingle_precision_constant"),
        (["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "fewer than 64 bits"),
    ],
)
def test_only_single_precision_builds_where_a_double_is_not_one(flags, cause):
    single, double = (built("carts", each) for each in ("single", "double"))
    run("gcc", *compiled.STRICT, *flags, "-fsyntax-only", single.folder / f"{single.name}.c")
    with pytest.raises(AssertionError, match=cause):
        run("gcc", *flags, "-fsyntax-only", double.folder / f"{double.name}.c")
