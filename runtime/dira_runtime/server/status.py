"""Everything that a server can say about itself, as one JSON object."""

import math
from dataclasses import asdict
from typing import Any

from dira_protocol.arrays import Floats
from dira_protocol.wire.handshake import ROLES
from dira_runtime.server.control.control_loop import ControlLoop


def describe(
    loop: ControlLoop, now: float, uptime: float, connections: dict[str, int]
) -> dict[str, Any]:
    """docs/reference/commands.md has each key. `connections` counts those that were refused."""
    table, stats, ack_log, models = loop.table, loop.stats, loop.ack_log, loop.models
    layout, settings, model, files = loop.layout, loop.settings, models.current, models.files
    state, monitor, state_file = loop.state, loop.monitor, loop.state_file
    decided, recorder = loop.decider.controller, loop.decider.recorder
    quality = _listed(decided.quality if decided else None, len(layout.channels))
    mean_quality = _listed(stats.mean_quality, len(layout.channels))
    estimate = _listed(decided.estimate if decided else None, len(layout.states))
    in_force, polls, outputs = loop.commands.in_force, loop.polls, _outputs(loop)
    roles = [peer.hello.role for peer in table.peers.values()]
    return {
        "uptime": uptime,
        "mode": "learning" if settings.learning else "deployment",
        "explore": settings.explore,
        "model": {
            "name": model.controller.info.name,
            "method": model.controller.info.method,
            "checksum": model.checksum,
            "previous": models.previous.checksum if models.previous else None,
            "compiled": model.controller.compiled,
            "on_trial": monitor.trial is not None,
            "swaps": models.swaps,
            "rollbacks": models.rollbacks,
            "saved_to": str(files.save_to) if files and files.has_saved(model) else None,
            "save_error": files and files.error,
        },
        "guard": None
        if model.controller.fallback is None
        else {"fallback": bool(decided and decided.fallback), "steps": stats.fallback},
        "peers": {role: roles.count(role) for role in ROLES},
        "peers_lost": table.lost,
        "run": loop.run or None,
        "step": loop.step if loop.run else None,
        "steps": stats.steps,
        "rate": stats.rate(now),
        "latency": stats.latency(),
        "misses": {
            "skipped": stats.skipped,
            "late": stats.late,
            "non_finite": stats.unanswered,
            "held_up": stats.held_up,
            "at_actuators": table.missed,
            "late_readings": int(polls.late.sum()),
        },
        "packets": loop.commands.packets,
        "polls": int(polls.sent.sum()),
        "reading_deadline": polls.patience if layout.wireless else None,
        "unsent": table.unsent,
        "acks": ack_log.acks,
        "unsettled": len(ack_log),
        "refused": table.refused | connections,
        "setpoint": dict(zip(layout.states, state.setpoint.tolist(), strict=True)),
        "reference": dict(zip(layout.tracked, state.reference.tolist(), strict=True)),
        "unreachable": [layout.tracked[k] for k in monitor.unreachable],
        "estimate": dict(zip(layout.states, estimate, strict=True)) if layout.outputs else {},
        "outputs": outputs,
        "loads": loop.decider.loads.describe(model.controller),
        "giving_way": {
            o["name"]: "keep_max" if o["excess"] > 0 else "keep_min" for o in outputs if o["excess"]
        },
        "deviation": monitor.deviation,
        "alarm": monitor.alarms.gravest,
        "standing_alarms": [asdict(alarm) for alarm in monitor.alarms.standing],
        "alarms": dict(monitor.alarms.counts),
        "on_alarm": "stop" if loop.stops_on_alarm else "continue",
        "stopped": state.stopped,
        "manual": state.to_fields()["manual"],
        "inputs": dict(zip(layout.input_names, in_force.inputs(now).tolist(), strict=True)),
        "runs_on_for": (layout.packet_life - 1) * layout.period,
        "state_file": state_file
        and {"path": str(state_file.path), "saved": state_file.saved, "error": state_file.error},
        "recording": bool(recorder and not recorder.error),
        "recording_error": recorder.error if recorder else None,
        "channels": [
            {
                "name": name,
                "in_service": bool(state.channels[j]),
                "quality": quality[j],
                "mean_quality": mean_quality[j],
                "ack_rate": rate,
                "sent": int(ack_log.sent[j]),
                "acked": int(ack_log.acked[j]),
                "polls": int(polls.sent[j].sum()),
                "readings": int(polls.answered[j].sum()),
            }
            for j, (name, rate) in enumerate(zip(layout.channels, ack_log.rates(), strict=True))
        ],
        "actuators": [
            {
                "name": name,
                "connected": owner is not None,
                "since_served": sent and _finite(now - sent.time),
            }
            for name, owner, sent in zip(layout.actuators, table.owners, in_force.last, strict=True)
        ],
        "sensors": [
            {
                "name": layout.sensors[s],
                "connected": table.node_owners[len(layout.actuators) + s] is not None,
                "since_read": _finite(now - polls.read_at[s]),
                "polls": int(polls.sent[:, s].sum()),
                "readings": int(polls.answered[:, s].sum()),
                "late": int(polls.late[:, s].sum()),
            }
            for s in layout.wireless
        ],
    }


def _outputs(loop: ControlLoop) -> list[dict[str, Any]]:
    """Each measured signal, which is each state if the model has no estimator."""
    layout, decided, limits = loop.layout, loop.decider.controller, loop.monitor.limit_check.limits
    target = loop.target if decided else None
    # The excess is that of the model's plan, which says nothing of an operator's inputs.
    automatic = decided and loop.state.manual is None and not loop.state.stopped
    kept = loop.models.current.kept
    columns = {
        "name": layout.measured,
        "in_service": loop.state.sensors.tolist(),
        "value": _listed(loop.measurement, len(limits)),
        "target": _listed(target if layout.outputs else loop.state.setpoint, len(limits)),
        "innovation": _listed(decided.innovation if decided else None, len(limits)),
        "min": [low for low, _ in limits],
        "max": [high for _, high in limits],
        "keep_min": [low for low, _ in kept],
        "keep_max": [high for _, high in kept],
        "excess": _listed(decided.excess if decided and automatic else None, len(limits)),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _listed(values: Floats | None, size: int) -> list[float | None]:
    return [None] * size if values is None else list(map(_finite, values.tolist()))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
