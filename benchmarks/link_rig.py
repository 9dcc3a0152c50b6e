"""What the benchmarks of the link share: a fast loop, and two hosts with lossy cables."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from dira_emulator import load_scenario

PERIOD, LOSS = 0.005, 0.1
PAPER = Path(__file__).parent / "scenarios/paper-8x6.toml"


def add_arguments(parser):
    parser.add_argument("folder", type=Path, help="keeps the model, which is trained if missing")
    parser.add_argument("--scenario", type=Path, default=PAPER, help="in discrete time")
    parser.add_argument("--plan-steps", type=int, default=1)


def prepare(args, period=PERIOD, model=None):
    """The scenario at the period with 10% loss, the same with none, and a model for the first."""
    stem = args.folder.absolute() / f"{args.scenario.stem}-{args.plan_steps}"
    lossy, clean, own = (Path(f"{stem}{end}") for end in (".toml", "-clean.toml", ".onnx"))
    plan = f'\non_loss = "plan"\nplan_steps = {args.plan_steps}' * (args.plan_steps > 1)
    text = re.sub(r"^\[\[channel\]\]\n(.+\n)*", "", args.scenario.read_text(), flags=re.M)
    text = re.sub(r"^dt = .*", f"dt = {period}{plan}", text, flags=re.M)
    for arrays in set(re.findall(r'"([^"/]+\.npz):', text)):
        text = text.replace(f'"{arrays}:', f'"{args.scenario.absolute().with_name(arrays)}:')
    carried = [channel.carries for channel in load_scenario(args.scenario).channels]
    args.folder.mkdir(parents=True, exist_ok=True)
    for file, loss in ((lossy, LOSS), (clean, 0)):
        tables = (f'\n[[channel]]\ncarries = "{kind}"\nloss = {loss}\n' for kind in carried)
        file.write_text(text + "".join(tables))
    if not (model or own.exists()):
        subprocess.run(dira("train", lossy, "-o", own), check=True, stdout=sys.stderr)
    return lossy, clean, model or own


def dira(*words):
    return [sys.executable, "-m", "dira_cli", *map(str, words)]


class Hosts(ExitStack):
    """The network namespaces `edge` and `rig`, with a veth pair for each channel.

    Channel j is the interface chJ, from 10.77.J.1 to 10.77.J.2. The kernel drops a tenth of the TCP
    and UDP packets that come in on each, at either end.
    """

    def __init__(self, channels, priority):
        """With `priority`, their processes share one core, ahead of the machine's other work."""
        super().__init__()
        core = str(max(os.sched_getaffinity(0)))
        self._scheduling = ["chrt", "--fifo", "1", "taskset", "-c", core] * priority
        self.edge, self.rig = (f"dira-link-{side}-{os.getpid()}" for side in ("edge", "rig"))
        try:
            self._build(channels)
        except BaseException:
            self.close()
            raise

    def _build(self, channels):
        for host in (self.edge, self.rig):
            _ip("netns", "add", host)
            self.callback(_ip, "netns", "delete", host)
            _ip("-n", host, "link", "set", "lo", "up")
        for j in range(channels):
            peer = ("peer", "name", f"ch{j}", "netns", self.rig)
            _ip("-n", self.edge, "link", "add", "name", f"ch{j}", "type", "veth", *peer)
            for end, host in enumerate((self.edge, self.rig), 1):
                _ip("-n", host, "address", "add", f"10.77.{j}.{end}/24", "dev", f"ch{j}")
                _ip("-n", host, "link", "set", f"ch{j}", "up")
        rules = (
            "add table inet link; "
            "add chain inet link input { type filter hook input priority 0; }; "
            'add rule inet link input iifname "ch*" meta l4proto { tcp, udp } '
            f"numgen random mod 1000 < {round(1000 * LOSS)} drop"
        )
        for host in (self.edge, self.rig):
            _ip("netns", "exec", host, "nft", rules)

    def plug(self, channel, up):
        _ip("-n", self.rig, "link", "set", f"ch{channel}", "up" if up else "down")

    def start(self, host, *words):
        """A `dira` command that prints JSON."""
        prefix = ["ip", "netns", "exec", host, *self._scheduling]
        command = [*prefix, *dira(*words, "--json", "--lifeline")]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enter_context(process)
        self.callback(process.terminate)
        return process


def _ip(*words):
    subprocess.run(["ip", *words], check=True)
