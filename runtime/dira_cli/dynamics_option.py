"""The option that puts the user's own plant in place of a scenario's linear one."""

from argparse import ArgumentParser, Namespace

from dira_plant.nonlinear.sources import DynamicsFactory, dynamics_factory


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dynamics",
        metavar="FILE.py:CLASS|FILE.fmu",
        help="run your own simulator as the true plant; its states need not be the scenario's",
    )


def factory(args: Namespace) -> DynamicsFactory | None:
    """What makes that plant, given the scenario's plant, the number of episodes and a seed."""
    return None if args.dynamics is None else dynamics_factory(args.dynamics)
