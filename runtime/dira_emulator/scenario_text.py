"""A linearised plant as a commented scenario, for its owner to finish."""

from dira_emulator.linearisation import Linearisation
from dira_plant.toml_text import matrix, row, strings

_NOISE = 1e-6
_DIGITS = 8  # that differences can be trusted for


def scenario_text(model: Linearisation) -> str:
    time, change = ("continuous", "dx/dt") if model.continuous else ("discrete", "x'")
    first_output = (model.output_names or model.state_names)[:1]
    return f"""\
# Linearised from {strings([model.source])[1:-1]}.
# The equations do not say how noisy the plant is, what its motion costs or what carries its
# commands. Replace each value marked "a guess", then run: dira check FILE
# docs/reference/scenario.md describes every setting.
format = 1

[plant]  # {change} = A x + B u, around the operating point and the trim
time = "{time}"
dt = {model.dt!r}  # seconds in a step
state_names = {strings(model.state_names)}
actuator_names = {strings(model.input_names)}
operating_point = {row(model.operating_point)}  # at rest under the trim
trim = {row(model.trim)}
A = {matrix(model.A, _DIGITS)}
B = {matrix(model.B, _DIGITS)}
noise = {_NOISE:g}  # a guess: the variance that each state gains in a step
{_loads(model)}{_outputs(model)}
# track = {strings(first_output)}  # hold these at a reference, with no steady error
# on_loss = "hold"  # or "plan", in place of the trim; advised with track: see docs/design.md
# input_min = 0  # in your own units, like the trim
# input_max = 1

[cost]  # x'Wx + u'Ru each step: a number, a diagonal or a matrix
W = 1  # a guess
R = 1  # a guess

[[channel]]  # carries one packet a step, to one actuator
name = "radio"
loss = 0.1  # a guess; dira fit makes these tables from a packet log
"""


def _loads(model: Linearisation) -> str:
    if not model.load_names:
        return ""
    names = strings(model.load_names)
    return f"loads = {matrix(model.loads, _DIGITS)}  # a column for each of {names}\n"


def _outputs(model: Linearisation) -> str:
    if not len(model.C):
        return ""
    return f"""\
output_names = {strings(model.output_names)}
output_point = {row(model.output_point)}  # the outputs at the operating point
C = {matrix(model.C, _DIGITS)}
measurement_noise = {_NOISE:g}  # a guess: the variance of each reading
"""
