"""A server's status as Prometheus metrics. It runs in a process of its own, beside the server."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from dira_protocol import InputError, RunError
from dira_protocol.errors import cannot_open

log = logging.getLogger(__name__)


class StatusCollector(Collector):
    """Asks the server at each scrape, so a figure is never older than that."""

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        try:
            status = self._status()
        except (InputError, RunError) as error:
            log.warning("%s", error)
            status = None
        yield Gauge("dira_up", "Whether the server answered", status is not None)
        if status:
            yield from _metrics(status)


def export(status: Callable[[], dict[str, Any]], host: str, port: int) -> int:
    """Start to serve the metrics from a thread, and return the port."""
    registry = CollectorRegistry()
    registry.register(StatusCollector(status))
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise cannot_open(f"{host}:{port}: cannot bind: {error.strerror}", error.errno) from None
    return server.server_port


def _metrics(s: dict[str, Any]) -> Iterator[Metric]:
    model, latency = s["model"], s["latency"]
    state_file_failed = s["state_file"]["error"] is not None if s["state_file"] else None
    guard = s.get("guard") or {}
    for kind, name, meaning, value in (
        (Gauge, "uptime_seconds", "Time since the start", s["uptime"]),
        (Gauge, "learning", "Whether it is in learning mode", s["mode"] == "learning"),
        (Gauge, "explore", "The share of steps with a random schedule", s["explore"]),
        (Gauge, "on_trial", "Whether the model is on trial", model["on_trial"]),
        (Gauge, "fallback", "Whether the guard's fallback is in charge", guard.get("fallback")),
        (Counter, "fallback_steps", "Steps in which it was", guard.get("steps")),
        (Gauge, "stopped", "Whether commands are stopped", s["stopped"] is not None),
        (Gauge, "manual", "Whether it is in manual mode", s.get("manual") is not None),
        (Gauge, "alarm", "Whether an alarm stands", s["alarm"] is not None),
        (Gauge, "rate_hertz", "Steps a second", s["rate"]),
        (Gauge, "deviation", "Mean squared scaled distance from the set-point", s["deviation"]),
        (Gauge, "recording", "Whether it records", s["recording"]),
        (Gauge, "save_failed", "Whether the last save failed", model["save_error"] is not None),
        (Gauge, "latency_worst_seconds", "The longest latency ever", latency["worst"]),
        (Gauge, "state_file_failed", "Whether its last write failed", state_file_failed),
        (Counter, "steps", "States answered", s["steps"]),
        (Counter, "packets", "Packets sent", s["packets"]),
        (Counter, "polls", "Polls sent", s.get("polls")),
        (Gauge, "reading_deadline_seconds", "The wait for a reading", s.get("reading_deadline")),
        (Counter, "unsent", "Messages that found a queue full", s["unsent"]),
        (Counter, "acks", "ACKs received", s["acks"]),
        (Counter, "peers_lost", "Plants and nodes that went silent", s["peers_lost"]),
        (Counter, "swaps", "Models swapped in", model["swaps"]),
        (Counter, "rollbacks", "Models rolled back", model["rollbacks"]),
    ):
        if value is not None:
            yield kind(f"dira_{name}", meaning, value)

    def column(table: str, key: str) -> dict[str, Any]:
        return {row["name"]: row.get(key) for row in s.get(table, ())}

    yield _family(Gauge, "model", "The model in service", "checksum", {model["checksum"]: 1})
    yield _latency(latency)
    yield _family(Gauge, "setpoint", "The set-point", "state", s["setpoint"])
    yield _family(Gauge, "peers", "Connections", "role", s["peers"])
    yield _family(Counter, "misses", "Steps without a timely answer", "cause", s["misses"])
    yield _family(Counter, "refused", "Messages and keys refused", "cause", s["refused"])
    yield _family(Counter, "alarms", "Alarms raised", "kind", s["alarms"])
    yield _standing_alarms(s["standing_alarms"])
    yield _bounds_giving_way(s["outputs"], s.get("giving_way", {}))
    yield _family(Gauge, "estimate", "The model's estimate", "state", s["estimate"])
    yield _family(Gauge, "input", "The input in force", "input", s.get("inputs", {}))
    yield _family(Gauge, "reference", "The reference", "output", s["reference"])
    unreachable = {name: name in s["unreachable"] for name in s["reference"]}
    yield _family(
        Gauge, "reference_unreachable", "Whether it is out of reach", "output", unreachable
    )
    for label, name, meaning, key in (
        ("output", "value", "The last reading", "value"),
        ("output", "target", "Where the loop steers it", "target"),
        ("output", "innovation", "The reading less its forecast, in deviations", "innovation"),
        ("output", "limit_low", "The alarm limit below", "min"),
        ("output", "limit_high", "The alarm limit above", "max"),
        ("output", "excess", "How far it is forecast to pass a kept bound", "excess"),
        ("output", "in_service", "Whether the sensor is in service", "in_service"),
        ("load", "value", "The last value of the measured load", "value"),
        ("load", "since_read_seconds", "Time since one that was not wild", "since_read"),
        ("channel", "in_service", "Whether the channel is in service", "in_service"),
        ("channel", "quality", "The model's estimate of the delivery chance", "quality"),
        ("channel", "ack_rate", "The share of packets acknowledged", "ack_rate"),
        ("actuator", "connected", "Whether the actuator is connected", "connected"),
        ("actuator", "since_served_seconds", "Time since its last packet", "since_served"),
        ("sensor", "connected", "Whether the wireless sensor is connected", "connected"),
        ("sensor", "since_read_seconds", "Time since its last reading", "since_read"),
    ):
        yield _family(Gauge, f"{label}_{name}", meaning, label, column(f"{label}s", key))
    for label in ("channel", "sensor") if s.get("sensors") else ():
        for key, meaning in (("polls", "Polls sent"), ("readings", "Readings that came in time")):
            yield _family(Counter, f"{label}_{key}", meaning, label, column(f"{label}s", key))


def _latency(latency: Mapping[str, float | None]) -> Metric:
    family = Metric("dira_latency_seconds", "State read to commands sent", "summary")
    for quantile, key in (("0.5", "p50"), ("0.99", "p99"), ("1", "worst")):
        if (value := latency[key]) is not None:
            family.add_sample(family.name, {"quantile": quantile}, value)
    return family


def _standing_alarms(alarms: list[dict[str, Any]]) -> Metric:
    family = Gauge("dira_alarm_standing", "Each alarm that stands", labels=["kind", "signal"])
    for alarm in alarms:
        family.add_metric([alarm["kind"], alarm["signal"] or ""], 1)
    return family


def _bounds_giving_way(outputs: list[dict[str, Any]], giving_way: Mapping[str, str]) -> Metric:
    family = Gauge("dira_bound_giving_way", "Whether it cannot be kept", labels=["output", "side"])
    for output in outputs:
        for side in ("keep_min", "keep_max"):
            if output.get(side) is not None:
                family.add_metric([output["name"], side], giving_way.get(output["name"]) == side)
    return family


def _family(
    kind: type[Gauge] | type[Counter], name: str, meaning: str, label: str, rows: Mapping[str, Any]
) -> Metric:
    family = kind(f"dira_{name}", meaning, labels=[label])
    for key, value in rows.items():
        if value is not None:
            family.add_metric([key], value)
    return family
