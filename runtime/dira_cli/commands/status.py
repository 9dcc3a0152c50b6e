"""Show what a running server sees, or keep serving those figures to Prometheus."""

import logging
import time
from argparse import ArgumentParser, Namespace

from dira_cli import lifetime, network_options, summaries
from dira_cli.report import Report
from dira_protocol import InputError, OperatorClient
from dira_protocol.transport.sockets import is_loopback

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    network_options.add_connect(parser, 5.0)
    parser.add_argument(
        "--prometheus",
        metavar="[HOST:]PORT",
        help="serve metrics over HTTP until stopped (default host: 127.0.0.1)",
    )
    parser.add_argument("--insecure", action="store_true", help="serve them beyond loopback")


def run(args: Namespace) -> Report:
    operator = OperatorClient(args.connect, keys=network_options.keys(args), timeout=args.timeout)
    if args.prometheus is not None:
        return _export(operator, args.prometheus, args.insecure)
    s = operator.status()
    return Report(s, f"{summaries.headline(s)}\n{summaries.counters(s)}\n\n{summaries.tables(s)}")


def _export(operator: OperatorClient, place: str, insecure: bool) -> Report:
    from dira_runtime.server import metrics  # an extra

    host, _, port = place.rpartition(":")
    host = host or "127.0.0.1"
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f"--prometheus {place}: give a port, such as 9750")
    if not (insecure or is_loopback(host)):
        raise InputError(f"--prometheus {place}: anybody there could read it; add --insecure")
    with lifetime.until_stopped() as stopping:
        bound = metrics.export(operator.status, host.strip("[]"), int(port))
        log.info("metrics on http://%s:%d/metrics", host, bound)
        while not stopping():
            time.sleep(0.2)
    return Report({"port": bound}, "")
