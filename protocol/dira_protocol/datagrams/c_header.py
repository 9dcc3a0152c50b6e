"""A pairing as a C header, for the receiver in c/."""

from pathlib import Path

from dira_protocol.datagrams.pairing import Pairing

RECEIVER_SOURCES = tuple(Path(__file__).parent / f"c/dira_receiver.{end}" for end in "ch")


def c_header(pairing: Pairing, name: str) -> str:
    """`name` is a C identifier.

    The key depends on the trim's bits. 17 digits give them all, in C99 and in every C++, and as a
    `long double` they are safe from a compiler's option to round constants to single precision.
    """
    p, upper = pairing, name.upper()
    rows = (", ".join(f"0x{byte:02x}" for byte in p.key[at : at + 8]) for at in range(0, 32, 8))
    key = ",\n     ".join(rows)
    trim = "".join(f"    (double){value:.16e}L,\n" for value in p.trim)
    return f"""\
/* Made by dira pair. It holds a secret key. */
#ifndef {upper}_PAIRING_H
#define {upper}_PAIRING_H

#include "dira_receiver.h"

#define {upper}_INPUTS {len(p.trim)}
#define {upper}_VALUES {len(p.trim) * p.plan_steps} /* in one packet */

static const double {name}_trim[{upper}_INPUTS] = {{
{trim}}};
static const dira_pairing {name}_pairing = {{
    {{{key}}},
    {p.period_us}u, /* the period, in microseconds */
    {p.index}u, /* its index among the loop's actuators */
    {upper}_INPUTS,
    {p.plan_steps}u, /* plan steps */
    {p.hold_steps}u, /* hold steps */
    {name}_trim,
}};

#endif
"""
