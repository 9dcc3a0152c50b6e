"""The code's own functions in single precision, against NumPy's."""

import ctypes

import numpy as np
import pytest

import compiled
from dira_compiler.c.source import render

pytestmark = compiled.needs_compiler
WRAPPERS = """
#define MAP(f) void map_##f(real *x, int n) { for (int i = 0; i < n; i++) x[i] = real_##f(x[i]); }
MAP(exp) MAP(log) MAP(tanh)
void sort(whole *order, const real *x, int n) {
    sort_descending(order, x, n);
    merge_descending(order + n, order + 2 * n, x, n);
}
void greedy(whole *chosen, whole *tree, real *x, int n, int turns) {
    play_matches(chosen, tree, x, n);
    for (int k = 1; k < turns; k++) {
        x[chosen[k - 1]] /= 2;
        replay_matches(chosen + k, tree, x, chosen + k - 1, n);
    }
}"""


@pytest.fixture(scope="module", params=["-UCTL_SCALAR", "-DCTL_SCALAR"])
def call(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("routines")
    headers = "".join(f"#include <{name}.h>\n" for name in ("math", "stdint", "string"))
    types = "typedef float real; typedef int32_t whole;\n"
    (folder / "r.c").write_text(
        headers + types + render("routines.c", "ctl", single=True) + WRAPPERS
    )
    compiled.run(
        "cc", "-O2", request.param, "-shared", "-fPIC", "r.c", "-o", "r.so", "-lm", cwd=folder
    )
    library = ctypes.CDLL(str(folder / "r.so"))
    return lambda name, *given: library[name](*(getattr(each, "ctypes", each) for each in given))


@pytest.mark.parametrize(
    ("name", "x", "relative", "absolute"),
    [
        ("exp", np.linspace(-87, 87, 10**6), 4e-7, 0),
        ("log", np.geomspace(1e-37, 1e38, 10**6), 4e-7, 4e-7),
        ("tanh", np.r_[np.linspace(-12, 12, 10**6), 1e30, -1e30], 0, 1e-6),
    ],
)
def test_each_function_is_as_exact_as_its_comment_says(call, name, x, relative, absolute):
    x = np.r_[x, np.nan].astype(np.float32)
    expected = getattr(np, name)(x.astype(float))
    call(f"map_{name}", x, len(x))
    np.testing.assert_allclose(x, expected, rtol=relative, atol=absolute)


@pytest.mark.parametrize("length", [2, 3, 8, 25, 100])
def test_sorts_and_tournaments_give_a_tie_to_the_first(call, length):
    x = np.random.default_rng(length).choice([1, 2, 3, 4], length).astype(np.float32)
    call("sort", orders := np.zeros((3, length), np.int32), x, length)
    assert orders[:2].tolist() == [np.argsort(-x, kind="stable").tolist()] * 2
    chosen, tree = np.zeros(40, np.int32), np.zeros(4 * length, np.int32)
    call("greedy", chosen, tree, x.copy(), length, len(chosen))
    for choice in chosen:
        assert choice == x.argmax()
        x[choice] /= 2
