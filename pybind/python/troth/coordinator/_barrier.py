"""The barrier that makes a participant's calls safe to repeat and to reorder.

It is one entry for each branch, in the participant's own database. A call locks that first, and
changes it in the same transaction as its work:

    new -> tried -> confirmed
     |       |
     +-------+----> cancelled
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from troth.coordinator._arguments import check_name, finished
from troth.coordinator._drivers.link import Entry, Link
from troth.coordinator._errors import OutOfOrder
from troth.coordinator._payload import decode, encode
from troth.coordinator._resource import Resource, Source

T = TypeVar("T")


class Barrier:
    """For a service that is called by a coordinator elsewhere, with the `key` of a `Call`.

    `source` is what `Coordinator.resource` takes. Each `fn` is given a connection, or a Troth
    transaction, and must not commit it.
    """

    def __init__(self, source: Source) -> None:
        self._resource = Resource("the barrier's database", source)

    def try_(self, key: str, fn: Callable[[Any], Any]) -> Any:
        """Run `fn` once, and return its result each time. After a cancel, raise `OutOfOrder`."""
        return decode(try_once(self._resource, key, lambda link: encode(finished(fn(link.handle)))))

    def confirm(self, key: str, fn: Callable[[Any], object]) -> None:
        """Run `fn` once. Without a try, or after a cancel, raise `OutOfOrder`."""
        confirm_once(self._resource, key, lambda link: finished(fn(link.handle)))

    def cancel(self, key: str, fn: Callable[[Any], object]) -> None:
        """Run `fn` once if there was a try, and bar one. After a confirm, raise `OutOfOrder`."""
        cancel_once(self._resource, key, lambda link: finished(fn(link.handle)))

    def forget(self, key: str) -> None:
        """Drop what is known of `key`, once no call with it can come any more."""
        forget(self._resource, check_name("a key", key))

    def close(self) -> None:
        """Close the idle connections."""
        self._resource.close()


@contextlib.contextmanager
def barrier_link(resource: Resource) -> Iterator[Link]:
    with resource.borrow() as link:
        link.install(resource.tables, "troth_barrier")
        yield link


def _with_entry(resource: Resource, key: str, work: Callable[[Link, Entry], T]) -> T:
    check_name("a key", key)
    with barrier_link(resource) as link:
        return link.run(lambda: work(link, link.lock_entry(key)))


def begin_try(link: Link, key: str, entry: Entry) -> None:
    """Make the transaction that has locked `entry` a try, or one more part of that."""
    if entry.stage == "cancelled":
        raise OutOfOrder(f"branch {key} has been cancelled, so it can no longer be tried")
    if entry.stage == "new":
        link.write_entry(key, Entry("tried"))


def try_once(resource: Resource, key: str, fn: Callable[[Link], str]) -> str:
    def work(link: Link, entry: Entry) -> str:
        begin_try(link, key, entry)
        if entry.stage != "new":
            return entry.result
        if (result := fn(link)) != entry.result:
            link.write_entry(key, Entry("tried", result))
        return result

    return _with_entry(resource, key, work)


def confirm_once(resource: Resource, key: str, fn: Callable[[Link], object]) -> None:
    def work(link: Link, entry: Entry) -> None:
        if entry.stage in ("new", "cancelled"):
            why = "has not been tried" if entry.stage == "new" else "has been cancelled"
            raise OutOfOrder(f"branch {key} {why}, so it cannot be confirmed")
        if entry.stage == "tried":
            link.write_entry(key, entry._replace(stage="confirmed"))
            fn(link)

    _with_entry(resource, key, work)


def cancel_once(resource: Resource, key: str, fn: Callable[[Link], object]) -> None:
    def work(link: Link, entry: Entry) -> None:
        if entry.stage == "confirmed":
            raise OutOfOrder(f"branch {key} has been confirmed, so it cannot be cancelled")
        link.write_entry(key, entry._replace(stage="cancelled"))
        if entry.stage == "tried":
            fn(link)

    _with_entry(resource, key, work)


def was_tried(resource: Resource, key: str) -> bool:
    """The answer is final, since a branch that was not tried now never will be."""

    def work(link: Link, entry: Entry) -> bool:
        if entry.stage == "new":
            link.write_entry(key, Entry("cancelled"))
        return entry.stage in ("tried", "confirmed")

    return _with_entry(resource, key, work)


def forget(resource: Resource, key: str) -> None:
    with barrier_link(resource) as link:
        link.run(lambda: link.delete_entry(key))
