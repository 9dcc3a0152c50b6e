"""A server's status in words."""

from typing import Any

from dira_cli.report import table


def headline(s: dict[str, Any]) -> str:
    model = s["model"]
    lines = [
        f"Model     {model['name']} ({model['method']}, {model['checksum']:.12})"
        + ", on trial" * model["on_trial"]
        + f"; swaps {model['swaps']}, rollbacks {model['rollbacks']}",
        f"Mode      {s['mode']}"
        + f", exploring in {s['explore']:.1%} of steps" * bool(s["explore"]),
    ]
    moved = ", ".join(f"{name} {value:g}" for name, value in s["setpoint"].items() if value)
    lines.append(f"Set-point {moved}; any other state 0" if moved else "Set-point 0")
    lines.append(f"Deviation {_number(s['deviation'])} (about 1 with a perfect network)")
    for label, text in (
        ("WARNING", not any(c["in_service"] for c in s["channels"]) and "no channel is in service"),
        ("ALARM", s["alarm"] and f"{s['alarm']} state"),
        ("STOPPED", s["stopped"] and f"({s['stopped']}) no commands until dira operate resume"),
        ("Saved", model["saved_to"]),
        ("NOT SAVED", model["save_error"]),
        ("Recording", s["recording_error"] and f"stopped: {s['recording_error']}"),
    ):
        if text:
            lines.append(f"{label:<10}{text}")
    return "\n".join(lines)


def counters(s: dict[str, Any]) -> str:
    latency = ", ".join(f"{k} {1e6 * v:.0f} µs" for k, v in s["latency"].items() if v is not None)
    return "\n".join(
        [
            f"Peers     {_counts(s['peers'])}; lost so far {s['peers_lost']}",
            f"Steps     {s['steps']}, now {s['rate']:.1f} a second; ACKs {s['acks']}",
            f"Latency   {latency or 'no step yet'}",
            f"Misses    {_counts(s['misses'])}",
            f"Refused   {_counts(s['refused'])}",
            f"Alarms    {_counts(s['alarms'])}; on an alarm: {s['on_alarm']}",
        ]
    )


def tables(s: dict[str, Any]) -> str:
    channels = table(
        ("Channel", "In service", "Quality (model's estimate)", "Delivery (from ACKs)"),
        (
            (c["name"], _yes(c["in_service"]), _number(c["quality"]), _number(c["ack_rate"]))
            for c in s["channels"]
        ),
    )
    actuators = table(
        ("Actuator", "Connected", "Since served (s)"),
        ((a["name"], _yes(a["connected"]), _number(a["since_served"])) for a in s["actuators"]),
    )
    note = "Delivery counts ACKs, in learning mode only: a lost ACK looks like a lost packet."
    return f"{channels}\n{note}\n\n{actuators}"


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in counts.items() if v) or "none"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if value < 1e6 else f"{value:.3g}"


def _yes(flag: bool) -> str:
    return "yes" if flag else "NO"
