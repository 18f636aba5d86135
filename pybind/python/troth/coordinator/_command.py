"""`troth worker` and `troth global`."""

from __future__ import annotations

import argparse
import importlib
import itertools
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from troth._database import connect
from troth._errors import InvalidArgument, TrothError
from troth.coordinator import _report
from troth.coordinator._arguments import check_seconds
from troth.coordinator._coordinator import DEFAULT_PREFIX, Coordinator
from troth.coordinator._errors import describe
from troth.coordinator._machine import logger
from troth.coordinator._worker import Worker


def main(arguments: Sequence[str]) -> int:
    args = _parser().parse_args(arguments)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Whoever was reading has had enough. Python would try again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except TrothError as error:
        print(f"troth: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="troth")
    commands = parser.add_subparsers(required=True)

    worker = commands.add_parser("worker", description="Finish abandoned global transactions.")
    add = worker.add_argument
    add("target", metavar="MODULE:ATTRIBUTE", help="a Coordinator, or a function that returns one")
    add("--interval", type=float, default=1.0, help="seconds between passes [default: 1]")
    add("--threads", type=int, default=8, help="transactions to work on at once [default: 8]")
    add("--http", metavar="HOST:PORT", help="serve /metrics here")
    worker.set_defaults(run=_work)

    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--url", help="the cluster [default: TROTH_URL, then 127.0.0.1:7654]")
    shared.add_argument("--prefix", default=DEFAULT_PREFIX, help="that of the coordinator's log")
    shared.add_argument("--json", action="store_true", help="print JSON")
    actions = commands.add_parser("global", description="Show and settle global transactions.")
    action = actions.add_subparsers(required=True, dest="action").add_parser
    actions.set_defaults(run=_look_after)

    listing = action("list", parents=[shared], help="list the unfinished transactions")
    listing.add_argument("--finished", action="store_true", help="list the finished ones instead")
    listing.add_argument("--limit", type=int, default=1_000, help="at most [default: 1000]")
    show = action("show", parents=[shared], help="show one, with its branches")
    retry = action("retry", parents=[shared], help="have a worker try one again now")
    resolve = action("resolve", parents=[shared], help="give up the failed branches of one")
    for each in (show, retry, resolve):
        each.add_argument("id")
    decision = resolve.add_mutually_exclusive_group().add_argument
    decision("--all", action="store_true", help="also the branches that have not failed")
    decision("--abort", dest="commit", action="store_false", help="abort an undecided one instead")
    decision("--commit", action="store_true", help="publish an undecided half message instead")
    resolve.set_defaults(commit=None)
    return parser


def _work(args: argparse.Namespace) -> None:
    if not 1 <= args.threads <= 256:
        raise InvalidArgument(f"--threads must be from 1 to 256, not {args.threads}")
    interval = check_seconds("--interval", args.interval)
    worker = Worker(_load(args.target)._recovery, threads=args.threads, interval=interval)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    if args.http is not None:
        _serve_metrics(worker, args.http)

    def stop(number: int, _: object) -> None:
        # A second signal does not wait.
        signal.signal(number, signal.SIG_DFL)
        worker.stopping.set()

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    logger.info("working for %s", args.target)
    worker.run()


def _load(target: str) -> Coordinator:
    module, _, attribute = target.partition(":")
    if not module or not attribute:
        raise InvalidArgument(f"expected MODULE:ATTRIBUTE, such as shop:co, not {target!r}")
    sys.path.insert(0, os.getcwd())
    try:
        found: Any = importlib.import_module(module)
        for name in attribute.split("."):
            found = getattr(found, name)
        found = found() if callable(found) else found
    except Exception as error:
        raise InvalidArgument(f"cannot load {target}: {describe(error)}") from error
    if not isinstance(found, Coordinator):
        raise InvalidArgument(f"{target} is a {type(found).__name__}, not a troth.Coordinator")
    return found


def _serve_metrics(worker: Worker, address: str) -> None:
    try:
        from troth.coordinator import _metrics
    except ImportError:
        raise InvalidArgument("--http needs prometheus-client; install troth[worker]") from None
    host, _, port = address.rpartition(":")
    try:
        _metrics.serve(worker, host.strip("[]") or "127.0.0.1", int(port))
    except (OSError, OverflowError, ValueError) as error:
        raise InvalidArgument(f"cannot serve metrics on {address}: {error}") from error


def _look_after(args: argparse.Namespace) -> None:
    with connect(args.url) as db:
        co = Coordinator(db, prefix=args.prefix)
        if args.action == "list":
            found = co.transactions(finished=args.finished)
            listed = list(itertools.islice(found, max(args.limit, 0)))
            print(_report.to_json(listed) if args.json else _report.listing(listed))
            if next(found, None) is not None:
                print("troth: there are more; raise --limit to see them", file=sys.stderr)
            return
        if args.action == "retry":
            co.retry(args.id)
        elif args.action == "resolve":
            co.resolve(args.id, commit=args.commit, all=args.all)
        if (status := co.status(args.id)) is None:
            raise InvalidArgument(f"there is no global transaction {args.id!r}")
        print(_report.to_json(status) if args.json else _report.details(status))
