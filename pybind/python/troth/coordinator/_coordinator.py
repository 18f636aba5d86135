"""The entrance to all the protocols."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from troth._database import Database
from troth._errors import InvalidArgument
from troth.coordinator import _repair
from troth.coordinator._arguments import check_functions, check_name, check_seconds
from troth.coordinator._at import AtHandler, AtTransaction
from troth.coordinator._call import Function
from troth.coordinator._errors import UnknownFormat
from troth.coordinator._group import Group, Voter, can_commit
from troth.coordinator._half_message import CheckBack, HalfMessages
from troth.coordinator._joiner import Joiner
from troth.coordinator._log import Log
from troth.coordinator._machine import Machine
from troth.coordinator._member import PartHandler
from troth.coordinator._record import Record
from troth.coordinator._recovery import Recovered, Recovery
from troth.coordinator._resource import Resource, Resources, Source
from troth.coordinator._saga import Saga, SagaHandler, Step
from troth.coordinator._status import GlobalStatus, status_of
from troth.coordinator._tcc import Participant, TccHandler, TccTransaction
from troth.coordinator._topic import Topic
from troth.coordinator._xa import XaHandler

T = TypeVar("T")

DEFAULT_PREFIX = "~troth/"


class Coordinator:
    """Runs transactions across databases and services, with its log in `db` under `prefix`.

    Threads may share it. A name, of a resource or anything else, must mean the same in every
    process that shares the log. A finished transaction is remembered for `keep_finished` seconds.
    """

    def __init__(
        self, db: Database, *, prefix: str = DEFAULT_PREFIX, keep_finished: float = 86_400.0
    ) -> None:
        if not isinstance(db, Database):
            raise TypeError("a coordinator needs a database from troth.open or troth.connect")
        keep_finished = check_seconds("keep_finished", keep_finished)
        self._log = Log(db, check_name("the prefix", prefix).encode(), keep_finished)
        self._machine = Machine(self._log)
        self._resources = Resources()
        self._recovery = Recovery(self._machine, self._resources)
        self._tcc = TccHandler(self._resources)
        self._sagas = SagaHandler(self._resources)
        self._halves = HalfMessages(self._machine, self._resources)
        self._machine.handlers = {
            "xa": XaHandler(self._resources),
            "part": PartHandler(),
            "tcc": self._tcc,
            "step": self._sagas,
            "message": self._halves,
            "at": AtHandler(self._log, self._resources),
        }

    def resource(self, name: str, source: Source) -> None:
        """Name a database.

        `source` is a function that opens a connection, an SQLAlchemy engine or a Troth database.
        """
        _register(self._resources, "resource", name, Resource(name, source))

    def xa(self, *, timeout: float = 60.0) -> Group:
        """Return a block whose connections all prepare, and then all commit or all roll back."""
        return Group(self._machine, self._resources, "xa", timeout, prepare=True)

    def group(
        self, *, timeout: float = 60.0, prepare: bool = False, poll: Iterable[Voter] | None = None
    ) -> Group:
        """Return a block that other services may `join`, each with local transactions of its own.

        Those stay open until the outcome, unless their process chooses to `prepare` them. With a
        `poll` it is a three-phase commit, and all prepare. Each in the poll is a resource's name or
        a function of the group's id, and the block is entered only if all say that they can commit.
        """
        if poll is None:
            return Group(self._machine, self._resources, "group", timeout, prepare=prepare)
        if isinstance(poll, str):
            raise TypeError("poll takes a list of names and functions; put it in a list")
        return Group(self._machine, self._resources, "3pc", timeout, prepare=True, poll=poll)

    def join(self, id: str, *, prepare: bool = False) -> Joiner:
        """Return a block that is a part of the group `id`. If it raises, the group aborts."""
        return Joiner(self._machine, self._resources, id, prepare=prepare)

    def can_commit(self, *names: str) -> bool:
        """Answer a poll: say whether these resources are up and able to prepare."""
        return all(can_commit(self._resources, name) for name in names)

    def participant(
        self,
        name: str,
        *,
        try_: Function,
        confirm: Function,
        cancel: Function,
        resource: str | None = None,
    ) -> None:
        """Name a participant in TCC. Each function takes a `Call`.

        With a `resource`, they run in transactions there, through a barrier. Without one they may
        be repeated or come out of order, so the service that they call needs a `Barrier`.
        """
        check_functions(try_, confirm, cancel)
        self._check_resources([resource])
        participant = Participant(try_, confirm, cancel, resource)
        _register(self._tcc.participants, "participant", name, participant)

    def tcc(self, *, timeout: float = 60.0) -> TccTransaction:
        """Return a block in which participants are tried, to be confirmed or cancelled together."""
        return TccTransaction(self._machine, self._tcc, timeout)

    def saga(self, name: str, steps: Iterable[Step], *, timeout: float = 60.0) -> Saga:
        """Name a saga. A worker carries on with one whose step has taken `timeout` seconds."""
        steps = list(steps)
        self._check_resources(step.resource for step in steps)
        saga = Saga(self._machine, self._sagas, name, steps, check_seconds("timeout", timeout))
        return _register(self._sagas.sagas, "saga", name, saga)

    def topic(self, name: str) -> Topic:
        """Return a topic, to publish messages to or to consume them from."""
        return Topic(self._log, self._halves, check_name("a topic", name))

    def check_back(self, name: str, fn: CheckBack) -> None:
        """Name a function `fn(id, payload)` that tells whether a half message's sender committed.

        It returns `None` if it cannot tell yet, and `False` only if the sender never will.
        """
        check_functions(fn)
        _register(self._halves.check_backs, "check-back", name, fn)

    def at(self, *, timeout: float = 60.0, lock_timeout: float = 10.0) -> AtTransaction:
        """Return a block whose SQL statements commit at once, and are undone if it fails.

        A statement waits up to `lock_timeout` seconds for a row that another such block has.
        """
        lock_timeout = check_seconds("lock_timeout", lock_timeout, may_be_zero=True)
        return AtTransaction(self._machine, self._resources, timeout, lock_timeout)

    def recover(self) -> Recovered:
        """Make one pass over abandoned work and expired records. `troth worker` repeats it."""
        return self._recovery.run_once()

    def transactions(self, *, finished: bool = False) -> Iterator[GlobalStatus]:
        """Iterate over the unfinished transactions, or the `finished` ones, in the order of ids."""
        for record in self._log.records(finished=finished):
            if isinstance(record, UnknownFormat):
                raise record
            yield status_of(record)

    def status(self, id: str) -> GlobalStatus | None:
        """Return a transaction, or `None` if it never began or has expired."""
        record = self._log.get(check_name("an id", id))
        return None if record is None else status_of(record)

    def retry(self, id: str) -> GlobalStatus:
        """Have the next pass try a transaction again, even its stuck branches."""
        return status_of(_repair.retry(self._log, self._find(id)))

    def resolve(self, id: str, *, commit: bool | None = None, all: bool = False) -> GlobalStatus:
        """Declare the failed branches of a decided transaction, or `all`, put right by hand.

        With `commit`, decide an undecided one instead. Only a half message can be committed so.
        """
        if commit is None:
            return status_of(_repair.waive(self._log, self._find(id), everything=all))
        return status_of(_repair.decide(self._log, self._find(id), commit=commit))

    def close(self) -> None:
        """Close the idle connections to resources. The database stays open."""
        for resource in self._resources.values():
            resource.close()

    def _find(self, id: str) -> Record:
        if (record := self._log.get(check_name("an id", id))) is None:
            raise InvalidArgument(f"there is no global transaction {id!r}; it may have expired")
        return record

    def _check_resources(self, names: Iterable[str | None]) -> None:
        for name in filter(None, names):
            self._resources[name]

    def __enter__(self) -> Coordinator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<troth.Coordinator under {self._log.prefix.decode()!r} in {self._log.db!r}>"


def _register(named: dict[Any, T], what: str, name: str, value: T) -> T:
    if named.setdefault(check_name(f"a {what}'s name", name), value) is not value:
        raise InvalidArgument(f"there is a {what} named {name!r} already")
    return value
