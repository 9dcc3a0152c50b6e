"""A pairing as a C header, for the receiver or the sensor in c/."""

from pathlib import Path

from dira_protocol.datagrams.pairing import NodePairing, Pairing

RECEIVER_SOURCES = tuple(Path(__file__).parent / f"c/dira_receiver.{end}" for end in "ch")
SENSOR_SOURCES = tuple(Path(__file__).parent / f"c/dira_sensor.{end}" for end in "ch")


def c_header(pairing: NodePairing, name: str) -> str:
    """`name` is a C identifier."""
    body = _actuator(pairing, name) if isinstance(pairing, Pairing) else _sensor(pairing, name)
    return f"""\
/* Made by dira pair. It holds a secret key. */
#ifndef {name.upper()}_PAIRING_H
#define {name.upper()}_PAIRING_H

{body}
#endif
"""


def _actuator(p: Pairing, name: str) -> str:
    """The key depends on the trim's bits. 17 digits give them all, in C99 and in every C++, and as
    a `long double` they are safe from a compiler's option to round constants to single precision.
    """
    upper, trim = name.upper(), "".join(f"    (double){value:.16e}L,\n" for value in p.trim)
    return f"""\
#include "dira_receiver.h"

#define {upper}_INPUTS {p.inputs}
#define {upper}_VALUES {p.values} /* in one packet */

static const double {name}_trim[{upper}_INPUTS] = {{
{trim}}};
static const dira_pairing {name}_pairing = {{
{_key_and_period(p)}
    {p.index}u, /* its index among the loop's actuators */
    {upper}_INPUTS,
    {p.plan_steps}u, /* plan steps */
    {p.hold_steps}u, /* hold steps */
    {name}_trim,
}};
"""


def _sensor(p: NodePairing, name: str) -> str:
    return f"""\
#include "dira_sensor.h"

#define {name.upper()}_OUTPUTS {p.values}

static const dira_sensor_pairing {name}_pairing = {{
{_key_and_period(p)}
    {p.index}u, /* its index among the loop's sensors */
    {name.upper()}_OUTPUTS,
}};
"""


def _key_and_period(p: NodePairing) -> str:
    rows = (", ".join(f"0x{byte:02x}" for byte in p.key[at : at + 8]) for at in range(0, 32, 8))
    key = ",\n     ".join(rows)
    return f"    {{{key}}},\n    {p.period_us}u, /* the period, in microseconds */"
