"""A traced graph computes what torch does, on other inputs too, or tracing fails loudly."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from dira_trainer.export.step import tensor
from dira_trainer.export.tracer import trace

K = tensor(np.arange(9.0).reshape(3, 3) - 4)
SPARSE = tensor(np.diag(np.arange(90.0)) - 2 * np.eye(90, k=7))
TRACED = {
    "unary": lambda x: (x.exp() + 1).log().sqrt().tanh() - (-x).relu(),
    "reflected": lambda x: (2 - x) * (3 / x),
    "products": lambda x: torch.addmm(K[0], x, K) @ K.T + torch.nn.functional.linear(x, K, K[1]),
    "extremes": lambda x: torch.maximum(x, K[1]).minimum(K[2]) + x.clamp(-0.5, 0.3),
    "choice": lambda x: torch.where(x.argmax(1, keepdim=True) == 1, x, 0.0) + x.amax(1, True),
    "order": lambda x: x.scatter(1, x.topk(3)[1], x.topk(3)[0] * K[0]),
    "gathers": lambda x: K[x.argmax(1)] + x.index_select(1, torch.tensor([2, 0, 0])),
    "reductions": lambda x: x.scatter_reduce(1, x.argmax(1, True), x.sum(1, True), "prod"),
    "shapes": lambda x: torch.cat(x.split([1, 2], 1)[::-1], 1).unsqueeze(2).expand(-1, 3, 2) * 1,
    "slices": lambda x: x.narrow(1, 1, 2).reshape(2, 1).float().double(),
    "sparse": lambda x: torch.addmm(
        SPARSE[0], torch.cat([x] * 30, 1) @ SPARSE, SPARSE.diag().diag()
    ),
    "comparisons": lambda x: (
        (x < 0.5).double() + (x.expand(3, 3) * K).transpose(0, 1) * (x > 0).double()
    ),
    "leading axes": lambda x: (
        (K @ (x.reshape(1, 1, 3, 1) * x)).amax(2).index_select(2, torch.tensor([1, 0, 1])).sum(0)
        + torch.cat([x.unsqueeze(0)] * 2, 0).sum(-3, True).narrow(-1, 1, 1)
        + (x.unsqueeze(0) @ K[0]).unsqueeze(0).expand(2, 1, 1)
    ),
    "sums with products": lambda x: (x @ K + K) * (K[0] + x @ K.T) * ((y := K @ (x * K)) + y),
    "bounds": lambda x: x.clamp(max=0.5).clamp(min=-1).clamp(min=-0.2) + x.amin(1).clamp(0.1, 0.2),
    "a neutral constant that spreads": lambda x: (x * torch.ones_like(K)).sum(0) + (x - 0),
    "a constant changed in place": lambda x: x * torch.ones(3, dtype=x.dtype).mul_(2),
}


def add_to_a_constant(x):
    total = torch.zeros(1, 3, dtype=x.dtype)
    total += x
    return total


def assign(x):
    (y := x * 2)[0, 1] = 0
    return y


REFUSED = {
    "+=": add_to_a_constant,
    "through a view": lambda x: x + 0 * x.view(3).mul_(2),
    "assignment": assign,
    "out": lambda x: torch.exp(x, out=torch.zeros_like(K[:1])),
    "a branch on a value": lambda x: x if x.sum(1) else -x,
    "a fraction of whole numbers": lambda x: x.argmax(1) * 0.5,
    "no rule": lambda x: x.sin(),
}


@pytest.mark.parametrize("name", TRACED)
def test_the_graph_computes_what_torch_does(name):
    function, x = TRACED[name], tensor([[1.0, 2.0, 3.0]])
    graph = trace(lambda: {"y": function(x)}, {"x": x})
    model = onnx.helper.make_model_gen_version(
        graph, opset_imports=[onnx.helper.make_opsetid("", 17)]
    )
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for other in np.random.default_rng(0).normal(size=(10, 1, 3)):
        (y,) = session.run(None, {"x": other})
        expected = function(tensor(other))
        np.testing.assert_allclose(y.reshape(expected.shape), expected, rtol=1e-6)


def test_what_changes_no_value_leaves_no_node():
    def function(x):
        rows = (x - torch.zeros_like(K[0])).double().unsqueeze(1) * K
        return (rows.sum(1) + (K @ rows + x).narrow(1, 0, 1).squeeze(1) + rows.sum(1)).clamp(-1, 2)

    x = tensor([[1.0, 2.0, 3.0]])
    operators = [node.op_type for node in trace(lambda: {"y": function(x)}, {"x": x}).node]
    assert operators == ["Mul", "ReduceSum", "Gemm", "Slice", "Add", "Add", "Clip"]


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_give_a_wrong_graph_is_refused(name):
    x = tensor([[1.0, 2.0, 3.0]])
    with pytest.raises(NotImplementedError, match="no ONNX rule"):
        trace(lambda: {"y": REFUSED[name](x)}, {"x": x})
