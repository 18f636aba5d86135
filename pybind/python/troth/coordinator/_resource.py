"""The databases that take part, by name, and their idle connections."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

from troth._database import Database
from troth._errors import InvalidArgument
from troth.coordinator._drivers.link import Link
from troth.coordinator._drivers.troth import TrothLink

_IDLE_LINKS = 16
_PING_AFTER = 1.0
# Pools and tracers wrap connections, so each driver is known by an attribute that only it has.
_DRIVERS = {"pgconn": "postgres", "server_thread_id": "mysql", "executescript": "sqlite"}


class Engine(Protocol):
    """That of SQLAlchemy."""

    def raw_connection(self) -> Any: ...
    def connect(self) -> Any: ...


Source: TypeAlias = Callable[[], Any] | Database | Engine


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
        self._lock = threading.Lock()
        # By process, so that a child of a fork neither uses nor closes those of its parent.
        self._idle: dict[int, list[tuple[Link, float]]] = {}
        weakref.finalize(self, _close_idle, self._idle)

    def take(self) -> Link:
        while True:
            with self._lock:
                if not (idle := self._idle.get(os.getpid())):
                    break
                link, since = idle.pop()
            if time.monotonic() < since + _PING_AFTER or link.answers():
                return link
            link.discard()
        link = self._connect()
        link.name = self.name
        return link

    def _connect(self) -> Link:
        if not _is_engine(self._source):
            return link_to(self._source if isinstance(self._source, Database) else self._source())
        wrapper = self._source.connect()
        link = link_to(wrapper.connection.driver_connection)
        link.wrapper = wrapper
        return link

    def give_back(self, link: Link) -> None:
        """Take back a link that is in no transaction."""
        if link.is_spent:
            link.discard()
            return
        with self._lock:
            idle = self._idle.setdefault(os.getpid(), [])
            if link.may_idle and link.wrapper is None and len(idle) < _IDLE_LINKS:
                idle.append((link, time.monotonic()))
                return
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
            link.rollback()
        except Exception:
            link.discard()
        else:
            self.give_back(link)

    def close(self) -> None:
        with self._lock:
            _close_idle(self._idle)


class Resources(dict[str, Resource]):
    def __missing__(self, name: str) -> Resource:
        raise InvalidArgument(f"no resource is named {name!r}; add it with co.resource")


def _is_engine(source: object) -> bool:
    return hasattr(source, "raw_connection")


def _close_idle(idle: dict[int, list[tuple[Link, float]]]) -> None:
    for link, _ in idle.pop(os.getpid(), []):
        link.discard()
