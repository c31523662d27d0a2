"""The table of operators: how each of runtime/ops/ is found in a network, and its ONNX form.

A matcher takes a call in the traced graph, and yields the fields of its operator if that can stand
for the call. It asks `call.values` for each operand in the form that the kernel needs. It need not
look at shapes, since the operator's shape rule turns down what does not fit. It may also yield:

- "form", the View that the result has. Without one, the channels come first.
- "scale", the fields of a Scale that follows the operator.
- "is_bare", if the operator stands for the call only by taking it in as a follower.

An ONNX form takes the graph that is being built, the operator and the names of its operands, and
returns the name of its result.
"""

from lightning_prom.export.ops.activations import ACTIVATIONS
from lightning_prom.export.ops.layers import EPILOGUES, LAYERS
from lightning_prom.export.ops.layouts import LAYOUTS
from lightning_prom.export.ops.maps import MAPS
from lightning_prom.export.ops.moves import MOVES
from lightning_prom.export.ops.norms import NORMS
from lightning_prom.export.ops.pools import POOLS

# The first that matches a call stands for it.
TABLE = LAYERS | POOLS | MAPS | ACTIVATIONS | NORMS | MOVES | EPILOGUES | LAYOUTS
