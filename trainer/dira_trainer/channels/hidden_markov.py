"""The likelihood of a long sequence of symbols under a hidden Markov chain, and its gradient.

The likelihood is a product of one small matrix for each symbol. Multiplying neighbours in pairs,
then pairs of pairs, takes log₂(length) array operations, and ACKs repeat so much that only a few
thousand of those products are distinct. So an exact pass over 50,000 packets takes a millisecond.
"""

import numpy as np

from dira_protocol.arrays import Floats, Ints


class ProductTree:
    """The distinct pairs of a sequence, of its pairs, and so on up to the whole."""

    def __init__(self, symbols: Ints, alphabet: int) -> None:
        """`symbols` are from 0 to `alphabet − 1`."""
        self._levels: list[tuple[Ints, Ints, int]] = []
        # One more symbol, the identity matrix, pads the sequence to a power of two.
        nodes = np.full(1 << len(symbols).bit_length(), alphabet, dtype=np.int64)
        nodes[: len(symbols)] = symbols
        kinds = alphabet + 1
        while len(nodes) > 1:
            pairs, nodes = np.unique(nodes[::2] * kinds + nodes[1::2], return_inverse=True)
            self._levels.append((pairs // kinds, pairs % kinds, kinds))
            kinds = len(pairs)

    def log_sum(self, matrices: Floats) -> tuple[float, Floats]:
        """The log of the sum of the product's first row, and its gradient.

        `matrices` is (S, S, alphabet), not negative. The gradient has the same shape.
        """
        S = len(matrices)
        nodes = np.concatenate([matrices, np.eye(S)[..., None]], axis=2)
        log_scale, tape = np.zeros(nodes.shape[2]), []
        for left, right, _ in self._levels:
            first, second = nodes.take(left, axis=2), nodes.take(right, axis=2)
            nodes = np.einsum("ijk,jlk->ilk", first, second)
            scale = nodes.sum(axis=(0, 1))  # taken out, or the product would underflow
            nodes /= scale
            log_scale = log_scale[left] + log_scale[right] + np.log(scale)
            tape.append((first, second, scale))
        total = nodes[0].sum()
        gradient = np.zeros_like(nodes)
        gradient[0] = 1 / total
        entry = np.arange(S * S)[:, None]
        for (left, right, kinds), (first, second, scale) in zip(
            reversed(self._levels), reversed(tape), strict=True
        ):
            gradient = gradient / scale
            to_first = np.einsum("ilk,jlk->ijk", gradient, second).ravel()
            to_second = np.einsum("ijk,ilk->jlk", first, gradient).ravel()
            gradient = (
                np.bincount((entry * kinds + left).ravel(), to_first, S * S * kinds)
                + np.bincount((entry * kinds + right).ravel(), to_second, S * S * kinds)
            ).reshape(S, S, kinds)
        return float(log_scale[0] + np.log(total)), gradient[..., :-1]
