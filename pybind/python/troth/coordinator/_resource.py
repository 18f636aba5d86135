"""The databases that take part, by name, and their idle connections."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import os
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

from troth._database import Database
from troth._errors import InvalidArgument
from troth.coordinator._drivers.link import Link
from troth.coordinator._drivers.troth import TrothLink
from troth.coordinator._origin import Origin

_IDLE_LINKS = 16
# Pools and tracers wrap connections, so each driver is known by an attribute that only it has.
_DRIVERS = {"pgconn": "postgres", "server_thread_id": "mysql", "executescript": "sqlite"}


class Engine(Protocol):
    """That of SQLAlchemy."""

    def raw_connection(self) -> Any: ...
    def connect(self) -> Any: ...


Source: TypeAlias = Callable[[], Any] | Database | Engine
_Idle: TypeAlias = dict[int, deque[tuple[Link, float]]]


def link_to(connection: Any) -> Link:
    if isinstance(connection, Database):
        return TrothLink(connection)
    if not all(hasattr(connection, method) for method in ("cursor", "commit", "rollback")):
        raise TypeError(f"expected a DB-API connection, not {type(connection).__name__}")
    if inspect.iscoroutinefunction(connection.commit):
        raise TypeError("the coordinator needs a synchronous connection")
    for attribute, driver in _DRIVERS.items():
        if hasattr(connection, attribute):
            module = importlib.import_module(f"troth.coordinator._drivers.{driver}")
            link: Link = module.link_to(connection)
            return link
    return Link(connection)


class Resource:
    def __init__(self, name: str, source: Source) -> None:
        if not (callable(source) or isinstance(source, Database) or _is_engine(source)):
            raise TypeError(
                "a resource is a function that opens a connection, an SQLAlchemy engine or a "
                f"Troth database, not {type(source).__name__}"
            )
        self.name = name
        self.tables: set[str] = set()
        """Those of Troth's that are known to exist in it."""
        self._source: Any = source
        self._pool_origin = Origin()
        # By process, so that a child of a fork neither uses nor closes those of its parent. There
        # is no lock, which a child could inherit from a thread that it lacks.
        self._idle: _Idle = {}
        weakref.finalize(self, _close_idle, self._idle)

    def take(self) -> Link:
        for link, since in _take_idle(self._idle):
            if link.is_alive(time.monotonic() - since):
                return link
            link.discard()
        link = self._connect()
        link.name = self.name
        return link

    def _connect(self) -> Link:
        if not _is_engine(self._source):
            link = link_to(self._source if isinstance(self._source, Database) else self._source())
            link.keep_settings()
            return link
        if not self._pool_origin.is_here:
            self._source.dispose(close=False)
            self._pool_origin = Origin()
        wrapper = self._source.connect()
        link = link_to(wrapper.connection.driver_connection)
        link.wrapper = wrapper
        return link

    def give_back(self, link: Link) -> None:
        """Take back a link that is in no transaction."""
        idle = self._idle.setdefault(os.getpid(), deque())
        if link.is_spent:
            link.discard()
        elif link.may_idle and link.wrapper is None and len(idle) < _IDLE_LINKS:
            idle.append((link, time.monotonic()))
        else:
            link.close()

    @contextlib.contextmanager
    def borrow(self) -> Iterator[Link]:
        """Lend a link. What the borrower has not committed is rolled back."""
        link = self.take()
        try:
            yield link
        finally:
            self.roll_back(link)

    def roll_back(self, link: Link) -> None:
        try:
            link.origin.check()
            link.rollback()
        except Exception:
            link.discard()
        else:
            self.give_back(link)

    def close(self) -> None:
        _close_idle(self._idle)


class Resources(dict[str, Resource]):
    def __missing__(self, name: str) -> Resource:
        raise InvalidArgument(f"no resource is named {name!r}; add it with co.resource")


def _is_engine(source: object) -> bool:
    return hasattr(source, "raw_connection")


def _take_idle(idle: _Idle) -> Iterator[tuple[Link, float]]:
    with contextlib.suppress(LookupError):
        while True:
            yield idle[os.getpid()].pop()


def _close_idle(idle: _Idle) -> None:
    for link, _ in _take_idle(idle):
        link.discard()
