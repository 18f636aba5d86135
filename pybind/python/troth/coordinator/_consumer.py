"""Receiving messages.

A queue is in the order in which its entries fall due. Delivering one moves it to the time of its
redelivery, so nothing has to notice that a consumer has died. Acknowledging deletes the body, which
can be done only once.
"""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

from troth._errors import ConditionFailed, SnapshotTooOld
from troth._transaction import Transaction
from troth._watch import Change
from troth.coordinator._arguments import check_functions, check_seconds, finished
from troth.coordinator._errors import AlreadyHandled
from troth.coordinator._log import time_of
from troth.coordinator._machine import logger, pause_after
from troth.coordinator._payload import decode
from troth.coordinator._queues import Queue, Queues

_ENTRIES_AT_ONCE = 32
# A consumer that is too busy to wait starts from the head of the queue this often.
_REWIND_AFTER = 10.0


class Message:
    """One delivery of a message."""

    id: str
    """The same in every delivery."""
    payload: Any
    attempt: int
    """Counts the deliveries, from one."""

    def __init__(
        self, consumer: Consumer, entry: bytes, id: str, body: bytes, attempt: int
    ) -> None:
        self.id, self.payload, self.attempt = id, decode(body.decode()), attempt
        self._db, self._queue, self._entry = consumer._db, consumer._queue, entry

    def ack(self, tx: Transaction | None = None) -> None:
        """Have it delivered no more.

        With `tx`, that is a part of the transaction, and raises `AlreadyHandled` if another
        delivery was first. So what else `tx` writes takes effect exactly once.
        """
        body = self._queue.body(self.id)
        if tx is None:
            self._db.batch().delete(body).delete(self._entry).commit()
            return
        if tx.get_many([body, self._entry], lock="update")[0] is None:
            raise AlreadyHandled(f"message {self.id} has been handled; let the transaction fail")
        tx.delete(body)
        tx.delete(self._entry)

    def nack(self, delay: float = 0.0) -> None:
        """Have it delivered again after `delay` seconds, unless that has happened already."""
        due = time.time() + check_seconds("delay", delay, may_be_zero=True)
        later, count = self._queue.entry(due, self.id), str(self.attempt)
        try:
            self._db.batch().expect(self._entry, count).delete(self._entry).put(
                later, count
            ).commit()
        except ConditionFailed:
            return
        self._entry = later

    def __repr__(self) -> str:
        return f"<troth.coordinator.Message {self.id}, attempt {self.attempt}>"


class Consumer:
    """One of a group's consumers, which share its messages. It is for one thread."""

    def __init__(self, queue: Queue, dead: Queues, redeliver_after: float, attempts: int) -> None:
        self._db = dead.log.db
        self._queue = queue
        self._dead = dead
        self._redeliver_after = redeliver_after
        self._attempts = attempts
        self._due: list[tuple[bytes, bytes]] = []
        self._next_due = math.inf
        self._head = queue.entries
        self._rewind()

    def receive(self, timeout: float | None = None) -> Message | None:
        """Return a message as soon as one is due, or `None` after `timeout` seconds."""
        wait = math.inf if timeout is None else check_seconds("timeout", timeout, may_be_zero=True)
        deadline = time.monotonic() + wait
        while (message := self._take()) is None:
            left = min(deadline - time.monotonic(), self._next_due - time.time())
            try:
                changes = self._watch.poll(max(0.0, left))
            except SnapshotTooOld:
                self._rewind()
                continue
            self._rewind_at = time.monotonic() + _REWIND_AFTER
            if not changes and time.monotonic() >= deadline and time.time() < self._next_due:
                break
            added = (it.key for it in changes if isinstance(it, Change) and it.value is not None)
            self._head = min([self._head, *added])
        return message

    def handle(
        self, fn: Callable[[Transaction, Message], object], timeout: float | None = None
    ) -> bool:
        """Receive a message, and run `fn(tx, message)` in the transaction that acknowledges it.

        If `fn` raises, that is logged, and the message comes again after a pause. Return whether
        there was a message.
        """
        check_functions(fn)
        if (message := self.receive(timeout)) is None:
            return False

        def work(tx: Transaction) -> None:
            message.ack(tx)
            finished(fn(tx, message))

        try:
            self._db.run(work)
        except AlreadyHandled:
            message.ack()
        except Exception:
            logger.exception("attempt %d at message %s failed", message.attempt, message.id)
            message.nack(pause_after(message.attempt))
        return True

    def __iter__(self) -> Iterator[Message]:
        return iter(self.receive, None)

    def _rewind(self) -> None:
        # A scan starts at the head, to pass over what has been deleted. The watch tells of
        # entries that arrive before it.
        self._watch = self._db.watch(prefix=self._queue.entries)
        self._head = self._queue.entries
        self._rewind_at = time.monotonic() + _REWIND_AFTER

    def _take(self) -> Message | None:
        while self._due or self._look():
            if message := self._claim(*self._due.pop(0)):
                return message
            # Another consumer is working through the same entries.
            random.shuffle(self._due)
        return None

    def _look(self) -> bool:
        if time.monotonic() > self._rewind_at:
            self._rewind()
        prefix, now = self._queue.entries, time.time()
        rows = list(self._db.scan(self._head, prefix=prefix, limit=_ENTRIES_AT_ONCE))
        times = [time_of(key[len(prefix) :]) for key, _ in rows]
        self._head = rows[0][0] if rows else prefix + b"\xff"
        self._due = [row for row, due in zip(rows, times, strict=True) if due <= now]
        self._next_due = min((due for due in times if due > now), default=math.inf)
        return bool(self._due)

    def _claim(self, entry: bytes, count: bytes) -> Message | None:
        id = entry[len(self._queue.entries) + 8 :].decode()
        body, attempt = self._queue.read_body(id), int(count) + 1
        if attempt > self._attempts:
            self._db.run(lambda tx: self._give_up(tx, entry, id))
            return None
        later = self._queue.entry(time.time() + self._redeliver_after, id)
        batch = self._db.batch().expect(entry, count).delete(entry)
        if body is not None:
            batch.put(later, str(attempt))
        try:
            batch.commit()
        except ConditionFailed:
            return None
        return None if body is None else Message(self, later, id, body, attempt)

    def _give_up(self, tx: Transaction, entry: bytes, id: str) -> None:
        body, count = tx.get_many([self._queue.body(id), entry], lock="update")
        if count is not None:
            tx.delete(entry)
            tx.delete(self._queue.body(id))
            if body is not None:
                self._dead.publish(tx, id, body.decode())

    def __repr__(self) -> str:
        return "<troth.coordinator.Consumer>"
