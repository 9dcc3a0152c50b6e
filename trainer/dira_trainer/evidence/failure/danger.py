"""Which ways to failure a plant has, and how likely each is from rest."""

import math

import numpy as np

from dira_plant import Plant
from dira_plant.disturbances import output_scale
from dira_protocol.arrays import Floats
from dira_trainer.evidence.failure.forecasts import Recoveries, Step, through_outage
from dira_trainer.evidence.failure.limits import LEAST_NEARNESS, Rest, sides
from dira_trainer.evidence.failure.outages import Outages
from dira_trainer.evidence.failure.ways import Ways

_UNREACHABLE = 1e9  # standard deviations
_NO_LIMIT = 1e9  # in an input's usual size
_CUTS = 2  # that are followed for each limit: of its commands, say, and of its readings


class Danger:
    """Every way for one plant, under a controller that was made for the `nominal` one."""

    def __init__(self, plant: Plant, nominal: Plant, outages: Outages) -> None:
        self._plant, self._outages = plant, outages
        outputs, signs = sides(plant)
        N, ends = plant.actuators, []
        for silenced in outages.silenced:
            heard = np.ones(len(plant.sensors.C), dtype=bool)
            if plant.wireless:
                heard = ~(silenced[N + plant.sensor_of] & np.isin(plant.sensor_of, plant.wireless))
            step = Step.of(plant, nominal, ~silenced[plant.owner], heard)
            ends.append(through_outage(step, silenced[plant.owner], outages.lengths))
        self._ends, covariances = map(np.array, zip(*ends, strict=True))
        after = Recoveries.of(plant, nominal, signs[:, None] * plant.sensors.C[outputs])
        carried = (after.by_state @ covariances[:, :, None] * after.by_state).sum(axis=-1)
        variance = np.fmax(carried + after.variance, (1e-6 * output_scale(plant)[outputs]) ** 2)
        self._after, self._noises = after, after.by_noise.shape[-1]
        self._deviation = np.sqrt(variance)  # (cuts, lengths, recoveries, limits)
        self._queued = min(plant.packet_life - 1, int(outages.lengths[-1]))

    def at_rest(self, rest: Rest) -> float:
        """The logarithm of the likeliest way's chance."""
        return float(self._chances(self._distances(rest)).max())

    def ways(self, rest: Rest) -> Ways:
        """Those with no outage, and for each limit and outage two times after it.

        One is when its last input acts. The other is the worst after the shortest outage that
        takes the forecast to the limit.
        """
        after, z = self._after, self._aimed(rest)
        chances, rungs = self._chances(z), len(self._outages.lengths)
        at_once = int(np.flatnonzero(after.steps == self._plant.delay)[0])
        chosen = np.zeros(z.shape, dtype=bool)
        chosen[0, 0, after.steps > 0] = True
        for k in range(z.shape[-1]):
            for cut in np.argsort(-chances[:, 1:, :, k].max(axis=(1, 2)))[:_CUTS]:
                own = z[cut, 1:, :, k]
                worst = own[own.min(axis=1).clip(0).argmin()].argmin()
                chosen[cut, 1:, [at_once, worst], k] = True
        chosen &= np.isfinite(self._deviation)
        cut, rung, recovery, limit = chosen.nonzero()
        ways = zip(cut, rung, after.by_state[recovery, limit], strict=True)
        gains = np.array([by_state @ self._ends[c, r] for c, r, by_state in ways])
        gains[rung == 0, : self._noises] = after.by_noise[recovery, limit][rung == 0]
        gains = (gains / self._deviation[chosen][:, None]).T
        state = self._resting_state(rest)
        by_noise, by_state = gains[: self._noises], gains[self._noises :][: len(state)]
        arrays = cut * rungs + rung, z[chosen] + state @ by_state, by_state, by_noise
        return Ways(self._outages, *arrays, self._queued)

    def _aimed(self, rest: Rest) -> Floats:
        """The distances, to limits that are drawn in if they lie far out of reach.

        The runs then show how rare a nearer level is, which bounds the time to failure.
        """
        z, step = self._distances(rest), rest.room / self._deviation
        for share in np.geomspace(1, LEAST_NEARNESS, 100):
            nearer = np.nan_to_num(z - (1 - share) * step, nan=np.inf)
            if self._chances(nearer).max() > 2 * math.log(self._outages.rarest):
                break
        return np.asarray(nearer)

    def _resting_state(self, rest: Rest) -> Floats:
        x, u = rest.state_and_input
        return np.concatenate([x, x, np.tile(u, self._plant.delay + self._queued)])

    def _distances(self, rest: Rest) -> Floats:
        """(cuts, lengths, recoveries, limits) from rest, with full queues."""
        plant, after, u = self._plant, self._after, rest.state_and_input[1]
        emptied = self._ends[..., self._noises + len(self._resting_state(rest)) :]
        ends = emptied @ np.tile(-u, emptied.shape[-1] // len(u))
        most = _NO_LIMIT * plant.perfect_network.input_scale
        limits = (plant.input_room[::-1] - u).clip(-most, most)
        moved = np.tensordot(ends, after.by_state, (2, 2)) + after.by_limits @ limits.ravel()
        return np.asarray(np.nan_to_num((rest.room - moved) / self._deviation, nan=_UNREACHABLE))

    def _chances(self, z: Floats) -> Floats:
        return np.asarray(
            self._outages.usual_chances[..., None, None] - z.clip(0, _UNREACHABLE) ** 2 / 2
        )
