"""Adam steps towards `r + γ max Q_target(x', empty h)`, and the soft update of the target."""

import torch
from torch import Tensor

from dira_trainer.paper.q_network import QNetwork
from dira_trainer.paper.replay import Transitions
from dira_trainer.paper.settings import PaperSettings


class QLearning:
    def __init__(self, network: QNetwork, target: QNetwork, settings: PaperSettings) -> None:
        self._network, self._target, self._settings = network, target, settings
        theta = network.theta
        target.theta.copy_(theta)
        theta.grad = torch.zeros_like(theta)
        self._gradients = network.unpack(theta.grad)
        self._adam = torch.optim.Adam([theta], settings.learning_rate, fused=True)
        self._adam.state[theta] = {
            "step": torch.zeros(()),
            "exp_avg": torch.zeros_like(theta),
            "exp_avg_sq": torch.zeros_like(theta),
        }
        self.tensors: dict[str, Tensor] = {"theta": theta, "target": target.theta}
        self.tensors |= self._adam.state[theta]
        self._hidden, self._back = torch.empty(2, settings.batch, settings.hidden)

    def set_rate(self, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = rate

    def learn(self, drawn: Transitions, baseline: float) -> None:
        """Take an Adam step for each minibatch in `drawn`. `baseline` comes off every reward."""
        network, batch = self._network, self._settings.batch
        (seen, size), (next_seen, next_size) = map(network.observe, (drawn.x, drawn.next_x))
        batches = [slice(k, k + batch) for k in range(0, len(seen), batch)]
        later = torch.cat([self._target.first_values(next_seen[k], self._hidden) for k in batches])
        value = self._settings.gamma * next_size[:, 0] * later.amax(1)
        goal = (drawn.reward - baseline + value) / size[:, 0]
        inputs, taken = network.inputs(seen, drawn.choices), torch.eye(len(network.c))[drawn.action]
        for k in batches:
            self.differentiate(inputs[k], taken[k], goal[k])
            self._adam.step()

    def move_target(self) -> None:
        self._target.theta.lerp_(self._network.theta, self._settings.tau)

    def differentiate(self, inputs: Tensor, taken: Tensor, goal: Tensor) -> None:
        """Put the mean loss's gradient in `theta.grad`. `taken` (batch, N) marks each action.

        Written out on standing buffers, it takes half the time that autograd does.
        """
        network, (dW, db, dV, dc) = self._network, self._gradients
        hidden = torch.addmm(network.b, inputs, network.W, out=self._hidden).relu_()
        error = (torch.addmm(network.c, hidden, network.V.T) * taken).sum(1).sub_(goal)
        if self._settings.huber_loss:
            error.clamp_(-1, 1)
        slope = taken * error.div_(len(goal))[:, None]
        torch.mm(slope.T, hidden, out=dV)
        torch.sum(slope, 0, out=dc)
        back = torch.mm(slope, network.V, out=self._back).mul_(hidden.sign_())
        torch.mm(inputs.T, back, out=dW)
        torch.sum(back, 0, out=db)
