"""The settings of the default method. All but `guard` are for studies: no plant needs them."""

from dataclasses import dataclass

from dira_trainer.channels.probing import PROBE_PACKETS
from dira_trainer.training.settings import check_settings


@dataclass(frozen=True)
class StructuredSettings:
    steps: int = 3600  # of each training episode, in all; 0 exports the untrained look-ahead
    packets: int = PROBE_PACKETS  # sent on each channel to fit it from the ACKs
    tracking: bool = True  # follow the channels' states; if false, use their mean rates
    stake_weighting: bool = True  # weight K∞'s rates by the stakes; if false, use plain means
    saving: str = "auto"  # "exact", "own" (each actuator's own stake), or whichever pays
    guard: bool = False  # build in a certified fallback, so that `dira check` can certify the file

    def __post_init__(self) -> None:
        ranges = {"steps": (0, 10_000_000), "packets": (100, 10_000_000)}
        check_settings(self, ranges, {"saving": ("auto", "exact", "own")})
