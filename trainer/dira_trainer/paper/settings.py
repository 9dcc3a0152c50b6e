"""The settings of the paper's method. docs/paper.md says which of them depart from the paper."""

from dataclasses import dataclass, replace

from dira_trainer.training.settings import check_settings

# The paper's (hidden, replay, epsilon_decay) for each of its numbers of actuators.
_BY_SIZE = {8: (2048, 75_000, 0.99995), 12: (4096, 100_000, 0.99997), 16: (6144, 125_000, 0.99999)}

_RANGES = {
    "epochs": (1, 100_000),
    "steps": (1, 1_000_000),
    "hidden": (0, 65_536),
    "replay": (0, 10_000_000),
    "batch": (1, 4096),
    "gamma": (0, 0.9999),
    "tau": (1e-9, 1),
    "learning_rate": (0, 1),
    "epsilon_decay": (0, 1),
    "epsilon_floor": (0, 1),
    "window": (1, 100_000),
    "settled_window": (1, 100_000),
    "rate_decay_epochs": (0, 100_000),
}


@dataclass(frozen=True)
class PaperSettings:
    """Where 0 is the default, it stands for the paper's value at the nearest of its three sizes."""

    # Algorithm 1
    epochs: int = 75  # each starts from a new random state
    steps: int = 500  # T, the steps in an epoch, and c, the steps between refreshes of K∞
    code: str = "binary"  # how h holds a choice: "binary" or "one-hot"
    hidden: int = 0  # rectifiers in the one hidden layer
    replay: int = 0  # intermediate states in the replay memory, M to a step
    batch: int = 40  # of them in a minibatch
    gamma: float = 0.95  # the discount
    tau: float = 0.005  # how far the target network moves after each step
    learning_rate: float = 0.0  # Adam's at the start; 0 is 0.4 / hidden, and 0.001 at most
    epsilon_decay: float = 0.0  # ε's factor for each gradient step, from 1
    epsilon_floor: float = 0.001  # where ε stays
    adaptive_k: bool = True  # refresh K∞; if false, keep the one for the Random Agent's rates
    window: int = 4  # D, in epochs: the delivery rates for K∞ are averaged over it
    settled_window: int = 16  # D once ε is at its floor

    # Stabilisers, which the paper does not have
    regret_reward: bool = True  # reward minus the regret, not minus the stage cost
    centre_reward: bool = True  # subtract the replay memory's typical reward
    huber_loss: bool = True  # not the squared error
    rate_decay_epochs: int = 14  # the learning rate falls to a third this often; 0 for never
    scale_states: bool = True  # count each state in its deviations with a perfect network
    quadratic_growth: bool = True  # bound the network's input, and let Q grow as the state squared
    mirror_states: bool = True  # replay half the steps with x negated, unless inputs have limits
    explore_by_channel: bool = True  # toss the ε-coin for each channel, not for the whole schedule
    restart_runaways: bool = True  # start again from a random state when the state runs away
    floor_rates: bool = False  # K∞ takes no actuator's rate to be below the Random Agent's
    keep_last_k: bool = True  # when the rates admit no K∞, keep the last one and go on
    keep_best: bool = True  # export the best of the policies scored on the way, not the last

    def __post_init__(self) -> None:
        check_settings(self, _RANGES, {"code": ("binary", "one-hot")})

    def sized(self, actuators: int) -> "PaperSettings":
        """These settings, with the paper's values in place of the zeros."""
        hidden, replay, decay = _BY_SIZE[min(_BY_SIZE, key=lambda size: abs(size - actuators))]
        hidden = self.hidden or hidden
        return replace(
            self,
            hidden=hidden,
            learning_rate=self.learning_rate or min(1e-3, 0.4 / hidden),
            replay=self.replay or replay,
            epsilon_decay=self.epsilon_decay or decay,
        )
