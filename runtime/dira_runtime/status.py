"""Everything that a server can say about itself, as one JSON object."""

import math
from typing import Any

from dira_protocol.handshake import ROLES
from dira_runtime.pilot import Pilot


def describe(pilot: Pilot, now: float, uptime: float, unlisted: int) -> dict[str, Any]:
    """docs/deployment.md explains each key."""
    board, meter, journal, shelf = pilot.board, pilot.meter, pilot.journal, pilot.shelf
    layout, settings, model = pilot.layout, pilot.settings, shelf.current
    estimate = model.controller.quality if meter.steps else None
    quality = [math.nan] * len(layout.channels) if estimate is None else estimate.tolist()
    roles = [peer.hello.role for peer in board.peers.values()]
    return {
        "uptime": uptime,
        "mode": "learning" if settings.learning else "deployment",
        "explore": settings.explore,
        "model": {
            "name": model.controller.info.name,
            "method": model.controller.info.method,
            "checksum": model.checksum,
            "previous": shelf.previous.checksum if shelf.previous else None,
            "on_trial": pilot.watch.on_trial,
            "swaps": shelf.swaps,
            "rollbacks": shelf.rollbacks,
            "saved_to": str(shelf.save_to) if shelf.saved == model.checksum else None,
            "save_error": shelf.save_error,
        },
        "peers": {role: roles.count(role) for role in ROLES},
        "peers_lost": board.lost,
        "run": pilot.run or None,
        "step": pilot.step if pilot.run else None,
        "steps": meter.steps,
        "rate": meter.rate(now),
        "latency": meter.latency(),
        "misses": {"skipped": meter.skipped, "late": meter.late, "non_finite": meter.unanswered},
        "packets": meter.packets,
        "unsent": board.unsent,
        "acks": journal.acks,
        "unsettled": len(journal),
        "refused": board.refused | {"unlisted_key": unlisted},
        "setpoint": dict(zip(layout.states, pilot.setpoint.tolist(), strict=True)),
        "deviation": _finite(pilot.watch.deviation),
        "alarm": pilot.watch.alarm,
        "alarms": dict(pilot.alarms),
        "on_alarm": "stop" if settings.stop_on_alarm else "continue",
        "stopped": pilot.stopped,
        "recording": bool(pilot.recorder and not pilot.recorder.error),
        "recording_error": pilot.recorder.error if pilot.recorder else None,
        "channels": [
            {
                "name": name,
                "in_service": bool(pilot.in_service[j]),
                "quality": _finite(quality[j]),
                "ack_rate": rate,
                "sent": int(journal.sent[j]),
                "acked": int(journal.acked[j]),
            }
            for j, (name, rate) in enumerate(zip(layout.channels, journal.rates(), strict=True))
        ],
        "actuators": [
            {"name": name, "connected": owner is not None, "since_served": _finite(now - served)}
            for name, owner, served in zip(
                layout.actuators, board.owners, meter.served, strict=True
            )
        ],
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
