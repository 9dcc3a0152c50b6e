"""Emulate a scenario's actuators, with the channels' losses, until the plant ends its run."""

from argparse import ArgumentParser, Namespace

from dira_cli import node_run
from dira_cli.report import Report
from dira_protocol.wire.handshake import ACTUATOR


def add_arguments(parser: ArgumentParser) -> None:
    node_run.add_arguments(parser, ACTUATOR)


def run(args: Namespace) -> Report:
    return node_run.run(args, ACTUATOR)
