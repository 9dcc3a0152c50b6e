"""A model's graph as plain C: for a microcontroller, a Linux board or an FMU.

`lowering` turns the graph into `loops`, `passes` improve them, `c` writes them out, and `check`
holds the result against the graph. `compilation` joins these.
"""

from dira_compiler.compilation import Compilation, compile_model

__all__ = ["Compilation", "compile_model"]
