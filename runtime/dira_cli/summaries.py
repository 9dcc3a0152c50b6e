"""A server's status in words."""

import shlex
from collections.abc import Iterator
from typing import Any

from dira_cli.limits import show_limits
from dira_cli.report import table

_SEEMS_DEAD = 0.05


def headline(s: dict[str, Any]) -> str:
    model = s["model"]
    lines = [
        f"Model     {model['name']} ({model['method']}, {model['checksum']:.12})"
        + ", compiled" * model["compiled"]
        + ", on trial" * model["on_trial"]
        + f"; swaps {model['swaps']}, rollbacks {model['rollbacks']}",
        f"Mode      {s['mode']}"
        + f", exploring in {s['explore']:.1%} of steps" * bool(s["explore"]),
    ]
    lines += [f"{label:<10}{text}" for label, text in _conditions(s) if text]
    return _printable("\n".join(line.replace("\n", " ") for line in lines))


def _conditions(s: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    model, outputs = s["model"], s["outputs"]
    if s["reference"]:
        yield "Reference", _as_typed(s["reference"])
    else:
        yield "Set-point", _as_typed(s["setpoint"])
    yield "Limits", show_limits((o["name"], o["min"], o["max"]) for o in outputs)
    known = s["deviation"] is not None
    note = "about 1 with a perfect network" if known else "not known yet"
    yield "Deviation", f"{_number(s['deviation'])} ({note})"
    if guard := s.get("guard"):
        yield "Guard", f"its fallback has been in charge for {guard['steps']} steps in all"
    yield from (("WARNING", text) for text in warnings(s))
    for alarm in s["standing_alarms"]:
        yield "ALARM", f"{alarm['kind']}: {alarm['text']}"
    yield "STOPPED", s["stopped"] and f"({s['stopped']}) at the trim until dira operate resume"
    yield "MANUAL", s.get("manual") and f"{_as_typed(s['manual'])} until dira operate resume"
    yield "Saved", model["saved_to"]
    yield "NOT SAVED", model["save_error"]
    yield "NOT SAVED", s["state_file"] and s["state_file"]["error"]
    yield "Recording", s["recording_error"] and f"stopped: {s['recording_error']}"


def warnings(s: dict[str, Any]) -> Iterator[str]:
    if (s.get("guard") or {}).get("fallback"):
        yield "the plant is out of the guard's bounds, so the fallback is in charge"
    for c in s["channels"]:
        if c["in_service"] and c["quality"] is not None and c["quality"] < _SEEMS_DEAD:
            yield f"the channel {c['name']!r} seems to deliver next to nothing"
    for o in s["outputs"]:
        if not o["in_service"]:
            yield f"the sensor of {o['name']!r} is out of service"
        if o["name"] in s["unreachable"]:
            yield f"{o['name']!r} cannot reach its reference, only {_value(o['target'])}"
        if side := s.get("giving_way", {}).get(o["name"]):
            by = _value(abs(o["excess"]))
            yield f"{o['name']!r} cannot be kept within its {side} of {_value(o[side])}, by {by}"
    for d in s.get("loads", ()):
        if d["wild"]:
            yield f"the load {d['name']!r} reads {_value(d['value'])}, which is ignored as wild"
        elif d["value"] is None and s["steps"]:
            yield f"no value of the load {d['name']!r} has come, so it is only estimated"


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
    return _printable("\n\n".join([*_signals(s), f"{channels}\n{note}", actuators, *_sensors(s)]))


def _sensors(s: dict[str, Any]) -> Iterator[str]:
    if sensors := s.get("sensors"):
        counts = ("polls", "readings", "late")
        yield table(
            ("Wireless sensor", "Connected", "Since read (s)", *map(str.capitalize, counts)),
            (
                (w["name"], _yes(w["connected"]), _number(w["since_read"]), *map(w.get, counts))
                for w in sensors
            ),
        )


def _signals(s: dict[str, Any]) -> Iterator[str]:
    estimate = s["estimate"]
    columns = {"Reading": "value", "Target": "target"}
    if estimate:
        columns["Innovation (σ)"] = "innovation"
    rows = ((o["name"], *(_value(o[key]) for key in columns.values())) for o in s["outputs"])
    yield table(("Output" if estimate else "State", *columns), rows)
    if loads := s.get("loads"):
        values = ((d["name"], _value(d["value"]), _number(d["since_read"])) for d in loads)
        yield table(("Measured load", "Reading", "Since read (s)"), values)
    if inputs := s.get("inputs"):
        yield table(("Input", "In force"), ((name, _value(u)) for name, u in inputs.items()))
    if estimate:
        yield table(("State", "Estimate"), ((name, _value(x)) for name, x in estimate.items()))


def _as_typed(values: dict[str, float]) -> str:
    """With every digit, so that `dira operate` takes it back."""
    return " ".join(shlex.quote(f"{k}={v!r}".removesuffix(".0")) for k, v in values.items())


def _printable(text: str) -> str:
    """A name from a model's file must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _value(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in counts.items() if v) or "none"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if value < 1e6 else f"{value:.3g}"


def _yes(flag: bool) -> str:
    return "yes" if flag else "NO"
