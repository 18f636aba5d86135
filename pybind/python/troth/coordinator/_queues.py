"""Where messages wait, under the log's prefix.

    topic/TOPIC                     the format of all three, and its groups, each with a number
    queue/TOPIC NUMBER DUE ID       how often a message has been delivered to that group
    body/TOPIC NUMBER ID            its payload, until the group has acknowledged it

Publishing gives each group a copy. With no group it goes under the number that the first will get.
"""

from __future__ import annotations

import time
from typing import TypedDict, cast

from troth._errors import LimitExceeded
from troth._transaction import Transaction
from troth._tuples import pack
from troth.coordinator import _format
from troth.coordinator._log import Log, time_key

_GROUPS = 100


class _Groups(TypedDict):
    numbers: dict[str, int]
    next: int


class Queue:
    """The messages of one group."""

    def __init__(self, queues: Queues, number: int) -> None:
        self._queues = queues
        self.entries = queues.log.prefix + b"queue/" + pack((queues.topic, number))
        self.bodies = queues.log.prefix + b"body/" + pack((queues.topic, number))

    def entry(self, due: float, id: str) -> bytes:
        return self.entries + time_key(due) + id.encode()

    def body(self, id: str) -> bytes:
        return self.bodies + id.encode()

    def read_body(self, id: str) -> bytes | None:
        """The topic is read too, since its format may have changed under a running consumer."""
        topic, body = self._queues.log.db.get_many([self._queues.key, self.body(id)])
        self._queues.groups(topic)
        return body


class Queues:
    """The queues of one topic."""

    def __init__(self, log: Log, topic: str) -> None:
        self.log = log
        self.topic = topic
        self.key = log.prefix + b"topic/" + topic.encode()

    def groups(self, stored: bytes | None) -> _Groups:
        """Return what `key` holds, unless the topic is in a later format."""
        if stored is None:
            return _Groups(numbers={}, next=0)
        return cast(_Groups, _format.load(stored, f"topic {self.topic!r}"))

    def copies(self, stored: bytes | None, id: str, payload: str) -> dict[bytes, str]:
        """Return the writes that publish a message, given what `key` holds."""
        known, now = self.groups(stored), time.time()
        writes: dict[bytes, str] = {}
        for number in known["numbers"].values() or [known["next"]]:
            queue = Queue(self, number)
            writes |= {queue.entry(now, id): "0", queue.body(id): payload}
        return writes

    def publish(self, tx: Transaction, id: str, payload: str) -> None:
        tx.put_many(self.copies(tx.get(self.key, lock="share"), id, payload))

    def subscribe(self, group: str) -> Queue:
        def add(tx: Transaction) -> int:
            known = self.groups(tx.get(self.key, lock="update"))
            if group not in known["numbers"]:
                if len(known["numbers"]) >= _GROUPS:
                    raise LimitExceeded(f"topic {self.topic} is at its limit of {_GROUPS} groups")
                known["numbers"][group] = known["next"]
                known["next"] += 1
                tx.put(self.key, _format.dump({**known}))
            return known["numbers"][group]

        number = self.groups(self.log.db.get(self.key))["numbers"].get(group)
        return Queue(self, self.log.db.run(add) if number is None else number)

    def unsubscribe(self, group: str) -> None:
        def remove(tx: Transaction) -> None:
            known = self.groups(tx.get(self.key, lock="update"))
            if group in known["numbers"]:
                queue = Queue(self, known["numbers"].pop(group))
                tx.delete_range(prefix=queue.entries)
                tx.delete_range(prefix=queue.bodies)
                tx.put(self.key, _format.dump({**known}))

        self.log.db.run(remove)
