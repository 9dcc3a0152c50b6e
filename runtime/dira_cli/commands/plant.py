"""Emulate a scenario's plant and channels, for dira serve, actuator and sensor to join."""

import logging
from argparse import ArgumentParser, Namespace
from contextlib import closing

from dira_cli import event_option, lifetime, network_options, plant_run
from dira_cli.options import count
from dira_cli.report import Report, table
from dira_emulator import load_scenario
from dira_emulator.nodes.link import NodeLink
from dira_emulator.plant_process import PlantProcess
from dira_emulator.true_plant import TruePlant
from dira_protocol import PlantClient
from dira_protocol.transport.link import JOIN_TIMEOUT
from dira_protocol.transport.sockets import PLANT_ADDRESS, Listener, check_bind

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("--steps", metavar="K", type=count, help="(default: until SIGTERM or Ctrl-C)")
    plant_run.add_arguments(parser)
    network_options.add_connect(parser, JOIN_TIMEOUT)
    network_options.add_bind(parser, PLANT_ADDRESS)
    lifetime.add_lifeline(parser)


def run(args: Namespace) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    plant_run.check(args)
    scenario = load_scenario(args.scenario)
    layout = scenario.layout
    events = event_option.events(args)
    true_plant = TruePlant(
        scenario.plant, args.seed, args.steps, events, args.variant, args.dynamics
    )
    keys, server_keys = network_options.keys(args), network_options.server_keys(args, layout)
    # It binds only once the runtime has let it in, so a second plant hears why it is not wanted.
    check_bind(args.bind, bool(server_keys) or args.insecure)
    with (
        PlantClient(layout, args.connect, keys=keys, timeout=args.timeout) as client,
        closing(Listener(args.bind, server_keys, args.insecure)) as listener,
        lifetime.until_stopped() as stopping,
    ):
        log.info("awaiting actuators on %s", listener.address)
        node_link = NodeLink(layout, listener, server_keys, args.peer_timeout)
        plant = PlantProcess(
            scenario, true_plant, args.seed, client, node_link, args.timeout, stopping
        )
        period = (args.period or layout.period) if args.realtime else None
        report = plant.run(args.steps, period, bool(args.states or args.outputs))
        if not stopping():  # after a signal the actuators stay, for the plant's restart
            node_link.dismiss()
    rates = ((name, plant_run.share(rate)) for name, rate in report.delivery.items())
    return plant_run.finish(args, report, table(("Channel", "True delivery"), rates))
