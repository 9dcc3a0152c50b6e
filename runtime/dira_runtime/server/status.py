"""Everything that a server can say about itself, as one JSON object."""

import math
from typing import Any

from dira_protocol.wire.handshake import ROLES
from dira_runtime.server.control_loop import ControlLoop


def describe(loop: ControlLoop, now: float, uptime: float, unlisted: int) -> dict[str, Any]:
    """docs/deployment.md explains each key."""
    table, stats, ack_log, models = (loop.table, loop.stats, loop.ack_log, loop.models)
    layout, settings, model = loop.layout, loop.settings, models.current
    estimate = model.controller.quality if stats.steps else None
    quality = [math.nan] * len(layout.channels) if estimate is None else estimate.tolist()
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
            "on_trial": loop.monitor.on_trial,
            "swaps": models.swaps,
            "rollbacks": models.rollbacks,
            "saved_to": str(models.save_to) if models.saved == model.checksum else None,
            "save_error": models.save_error,
        },
        "peers": {role: roles.count(role) for role in ROLES},
        "peers_lost": table.lost,
        "run": loop.run or None,
        "step": loop.step if loop.run else None,
        "steps": stats.steps,
        "rate": stats.rate(now),
        "latency": stats.latency(),
        "misses": {"skipped": stats.skipped, "late": stats.late, "non_finite": stats.unanswered},
        "packets": stats.packets,
        "unsent": table.unsent,
        "acks": ack_log.acks,
        "unsettled": len(ack_log),
        "refused": table.refused | {"unlisted_key": unlisted},
        "setpoint": dict(zip(layout.states, loop.setpoint.tolist(), strict=True)),
        "reference": dict(zip(layout.tracked, loop.reference.tolist(), strict=True)),
        "deviation": _finite(loop.monitor.deviation),
        "alarm": loop.monitor.alarm,
        "alarms": dict(loop.alarms),
        "on_alarm": "stop" if settings.stop_on_alarm else "continue",
        "stopped": loop.stopped,
        "recording": bool(loop.recorder and not loop.recorder.error),
        "recording_error": loop.recorder.error if loop.recorder else None,
        "channels": [
            {
                "name": name,
                "in_service": bool(loop.in_service[j]),
                "quality": _finite(quality[j]),
                "ack_rate": rate,
                "sent": int(ack_log.sent[j]),
                "acked": int(ack_log.acked[j]),
            }
            for j, (name, rate) in enumerate(zip(layout.channels, ack_log.rates(), strict=True))
        ],
        "actuators": [
            {"name": name, "connected": owner is not None, "since_served": _finite(now - served)}
            for name, owner, served in zip(
                layout.actuators, table.owners, stats.served, strict=True
            )
        ],
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
