"""Emulate a scenario's wireless sensors on lossy channels, until the plant ends its run."""

from argparse import ArgumentParser, Namespace

from dira_cli import node_run
from dira_cli.report import Report
from dira_protocol.wire.handshake import SENSOR


def add_arguments(parser: ArgumentParser) -> None:
    node_run.add_arguments(parser, SENSOR)


def run(args: Namespace) -> Report:
    return node_run.run(args, SENSOR)
