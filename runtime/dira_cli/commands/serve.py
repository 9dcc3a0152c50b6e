"""Serve a model over ZeroMQ until SIGTERM or Ctrl-C."""

import logging
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from dira_cli import alarm_options, lifetime, network_options, options, summaries
from dira_cli.options import count, positive
from dira_cli.report import Report
from dira_protocol import InputError, model_file
from dira_protocol.files import check_writable
from dira_protocol.transport import users
from dira_protocol.transport.sockets import RUNTIME_ADDRESS, Listener
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.models.model_files import ModelFiles, path_of_previous
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.restart.state_place import claim_state_path, save_path
from dira_runtime.server.serve import serve
from dira_runtime.server.settings import Settings

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("model", metavar="MODEL", help="a model file from dira train")
    options.add_library(parser)
    network_options.add_bind(parser, RUNTIME_ADDRESS)
    add("--key", metavar="FILE", help="the server's secret key, from dira keygen; needs --allow")
    add("--learning", action="store_true", help="ask for ACKs, and stream experience to dira learn")
    add(
        "--explore",
        metavar="SHARE",
        type=positive,
        default=Settings.explore,
        help="in learning mode, give this share of steps a random schedule (default: none)",
    )
    add(
        "--save",
        metavar="FILE",
        help="where a swapped-in model is saved (default: MODEL's name with .live.onnx)",
    )
    option(
        "--rollback-at FACTOR",
        positive,
        Settings.rollback_at,
        "undo a swap that raises the deviation this many times",
    )
    alarm_options.add_arguments(parser)
    add(
        "--state",
        metavar="FILE",
        help="where a stop, a swap and all else that operators set outlast a restart "
        "(default: MODEL.state)",
    )
    add("--stopped", action="store_true", help="send no commands until dira operate resume")
    add("--record", metavar="FOLDER", help="keep a log of the steps, for dira replay")
    option("--record-mib SIZE", count, 256, "the log's limit; the oldest steps give way")
    lifetime.add_lifeline(parser)


def run(args: Namespace) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    settings = _settings(args)
    with ExitStack() as stack:
        stopping = stack.enter_context(lifetime.until_stopped())
        model = _load(args)
        server_keys = network_options.server_keys(args, model.controller.info.layout)
        for path in (args.save, args.state):
            if path is not None:
                check_writable(path)
        listener = stack.enter_context(closing(Listener(args.bind, server_keys, args.insecure)))
        stack.enter_context(lifetime.logging_in_background())
        named = Path(args.model)
        state_path = Path(args.state or claim_state_path(named, args.bind, stack))
        save_to = Path(args.save or save_path(named, state_path, chosen=args.state is not None))
        models = stack.enter_context(closing(ModelStore(model, ModelFiles(named, save_to))))
        del model  # the store decides how long it lives
        state_file = stack.enter_context(closing(StateFile(state_path, models)))
        recorder = None
        if args.record is not None:
            recorder = stack.enter_context(closing(Recorder(args.record, args.record_mib * 2**20)))
        status = serve(models, settings, listener, server_keys, recorder, state_file, stopping)
    return Report(status, f"{summaries.headline(status)}\n{summaries.counters(status)}")


def _settings(args: Namespace) -> Settings:
    if args.key is not None and args.allow is None:
        raise InputError("--key needs --allow, the list of keys to let in")
    if args.explore > 1 or (args.explore and not args.learning):
        raise InputError("--explore is a share of at most 1, and needs --learning")
    if args.rollback_at <= 1:
        raise InputError("--rollback-at must be above 1")
    return Settings(
        learning=args.learning,
        explore=args.explore,
        start_stopped=args.stopped,
        rollback_at=args.rollback_at,
        own_user_only=_own_user_only(args),
        peer_timeout=args.peer_timeout,
        **alarm_options.settings(args),
    )


def _own_user_only(args: Namespace) -> bool:
    if args.key is not None or args.insecure:
        return False
    if not (possible := users.can_tell()):
        log.warning("this system does not say who connects, so without keys any user may operate")
    return possible


def _load(args: Namespace) -> LoadedModel:
    data = model_file.read(args.model)
    try:
        return LoadedModel.from_bytes(data, args.model, args.library)
    except InputError as error:
        if args.library is None or not path_of_previous(Path(args.model)).exists():
            raise
        log.warning("a swap was saved over the model, so it runs without the library: %s", error)
        return LoadedModel.from_bytes(data, args.model)
