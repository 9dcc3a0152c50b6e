"""A model's graph as plain C: for a microcontroller, a Linux board or an FMU.

`compilation` joins these stages. The speed and the size come from what is done across nodes.

- `lowering` turns each operator into `loops`. Reshaping and slicing leave no code, and `products`
  skip entries that are always zero.
- `passes` fuse a tensor into its one reader, drop entries that nothing reads, unroll short axes,
  merge loops of one shape, reuse storage, and set the constants for single precision.
- `c` writes the loops out, with templates for the rest. In single precision `exp`, `log` and
  `tanh` are its own, so that they vectorise.
- `check` holds the result against the graph.
"""

from dira_compiler.compilation import Compilation, compile_model

__all__ = ["Compilation", "compile_model"]
