"""The learned weights in a model's metadata, from which live learning goes on.

The graph does not need them: they are folded into its constants.
"""

import base64
import json

import numpy as np

from dira_protocol.model_file import read_metadata
from dira_trainer.export.step import tensor
from dira_trainer.structured.weights import Weights

KEY = "dira.weights.1"  # another meaning for the weights would take another key


def pack(weights: Weights) -> dict[str, str]:
    """JSON: each weight's shape, and its values as little-endian float32 in base64."""
    packed = {
        name: [list(value.shape), base64.b64encode(value.numpy().astype("<f4").tobytes()).decode()]
        for name, value in weights.items()
        if value.any()
    }
    return {KEY: json.dumps(packed)}


def unpack(model: bytes) -> Weights:
    """The weights that are not zero. A model of another method has none."""
    packed = json.loads(read_metadata(model, "the model").get(KEY, "{}"))
    return {
        name: tensor(np.frombuffer(base64.b64decode(text), "<f4").reshape(shape))
        for name, (shape, text) in packed.items()
    }
