"""The connections that one process has in a group, from their start to the outcome."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from troth._errors import InvalidArgument
from troth.coordinator._drivers.link import Link
from troth.coordinator._drivers.troth import TrothLink
from troth.coordinator._errors import Stuck, UnfitResource, describe
from troth.coordinator._machine import Machine
from troth.coordinator._payload import encode
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resource, Resources, link_to
from troth.coordinator._xa import new_xid, settle_xid


@dataclass
class _Local:
    """A transaction on one connection."""

    link: Link
    resource: Resource | None
    xid: str | None
    session: Any = None
    number: int | None = None
    """Its place among the branches, once it has been logged."""
    has_ended: bool = False

    def branch(self) -> Branch:
        if self.xid is None:
            return Branch("part", self.link.name)
        return Branch("xa", self.link.name, payload=encode(self.xid))

    def end(self, *, commit: bool) -> None:
        self.has_ended = True
        try:
            if self.xid is not None:
                self.link.end_xa(self.xid, commit=commit)
            elif commit:
                self.link.check_can_commit()
                self.link.commit()
            else:
                self.link.rollback()
        except BaseException as error:
            self.link.discard()
            if not isinstance(error, Exception):
                raise
            if self.xid is not None and self.resource is not None and self.number is not None:
                settle_xid(self.resource, self.xid, commit=commit)
            elif commit:
                raise Stuck(f"its commit failed after the decision: {describe(error)}") from error
        else:
            with contextlib.suppress(Exception):
                self.link.close() if self.resource is None else self.resource.give_back(self.link)


class Enlisted:
    """What the owner of a group and its joiners have in common."""

    _machine: Machine
    _record: Record

    def __init__(self, resources: Resources, *, prepares: bool) -> None:
        self._resources = resources
        self._prepares = prepares
        self._locals: list[_Local] = []

    def _check_open(self) -> None:
        raise NotImplementedError

    def connection(self, name: str) -> Any:
        """Return this transaction's connection to a resource; for Troth, its transaction there.

        Do not commit, roll back or close it, nor use it after the block.
        """
        return self._local(name).link.handle

    def session(self, name: str, factory: Callable[..., Any] | None = None) -> Any:
        """Return an SQLAlchemy session on that connection, made by `factory` if one is given.

        The resource must be an engine. The session's own commits and rollbacks are savepoints.
        """
        local = self._local(name)
        if local.session is None:
            if local.link.wrapper is None:
                raise InvalidArgument(f"a session needs the resource {name!r} to be an engine")
            from sqlalchemy.orm import Session

            local.link.wrapper.begin()
            local.session = (factory or Session)(
                bind=local.link.wrapper,
                join_transaction_mode="create_savepoint",
                expire_on_commit=False,
            )
        return local.session

    def enlist(self, connection: Any) -> Any:
        """Take over any DB-API connection, and return it. It is closed after the outcome.

        Until then nothing else may end its transaction, such as a `with` block around it.
        """
        self._check_open()
        if self._prepares:
            raise InvalidArgument(
                "a worker must be able to reach what is prepared, so add it with co.resource and "
                "use connection(name)"
            )
        if all(local.link.handle is not connection for local in self._locals):
            link = link_to(connection)
            if isinstance(link, TrothLink):
                raise UnfitResource("add a Troth database with co.resource, and use connection")
            _begin_plain(link)
            self._locals.append(_Local(link, None, None))
        return connection

    def _local(self, name: str) -> _Local:
        self._check_open()
        resource = self._resources[name]
        if found := next((local for local in self._locals if local.resource is resource), None):
            return found
        link, xid = resource.take(), None
        try:
            # A plain Troth transaction could lose its locks while it waited for the outcome.
            if self._prepares or isinstance(link, TrothLink):
                xid = new_xid(self._machine.log, self._record.id)
                link.begin_xa(xid, self._record.timeout)
            else:
                _begin_plain(link)
        except BaseException:
            link.discard()
            raise
        self._locals.append(local := _Local(link, resource, xid))
        return local

    def _prepare_locals(self) -> None:
        for local in self._locals:
            if local.session is not None:
                local.session.commit()
                local.session.close()
            if local.xid is None:
                local.link.check_can_commit()
                local.link.mark()
        if self._locals:
            branches = map(_Local.branch, self._locals)
            self._record, numbers = self._machine.add(self._record, *branches)
            for local, number in zip(self._locals, numbers, strict=True):
                local.number = number
        for local in self._locals:
            if local.xid is not None:
                local.link.prepare(local.xid)

    def _settle_locals(self) -> None:
        """End them all as the record says, and log that."""
        commit, actions = self._record.commits, {}
        for local in self._open_locals():
            if local.session is not None:
                with contextlib.suppress(Exception):
                    local.session.close()
            if local.number is None:
                local.end(commit=False)
            else:
                actions[local.number] = functools.partial(local.end, commit=commit)
        self._record = self._machine.settle(self._record, actions)

    def _hang_up(self) -> None:
        """Leave what is prepared to a worker, and roll back the rest."""
        for local in self._open_locals():
            local.has_ended = True
            local.link.discard()

    def _open_locals(self) -> list[_Local]:
        return [local for local in self._locals if not local.has_ended]


def _begin_plain(link: Link) -> None:
    link.check_can_change_threads()
    link.begin()
