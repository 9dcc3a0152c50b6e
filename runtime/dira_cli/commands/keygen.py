"""Make a CURVE key pair: NAME.key stays on its host, and NAME.pub goes to the other end."""

from argparse import ArgumentParser, Namespace

from dira_cli.report import Report
from dira_protocol.transport.keys import generate


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the files' path, without their ending")


def run(args: Namespace) -> Report:
    secret, public, key = generate(args.name)
    return Report(
        {"secret_file": str(secret), "public_file": str(public), "public_key": key},
        f"Wrote {secret} (keep it secret) and {public}\nPublic key: {key}",
    )
