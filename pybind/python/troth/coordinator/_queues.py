"""Where messages wait, under the log's prefix.

    topic/TOPIC                     its consumer groups, each with a number
    queue/TOPIC NUMBER DUE ID       how often a message has been delivered to that group
    body/TOPIC NUMBER ID            its payload, until the group has acknowledged it

Publishing gives each group a copy. With no group it goes under the number that the first will get.
"""

from __future__ import annotations

import json
import time
from typing import TypedDict

from troth._errors import LimitExceeded
from troth._transaction import Transaction
from troth._tuples import pack
from troth.coordinator._log import Log, time_key

_GROUPS = 100


class _Groups(TypedDict):
    numbers: dict[str, int]
    next: int


class Queue:
    """The messages of one group."""

    def __init__(self, log: Log, topic: str, number: int) -> None:
        self.entries = log.prefix + b"queue/" + pack((topic, number))
        self.bodies = log.prefix + b"body/" + pack((topic, number))

    def entry(self, due: float, id: str) -> bytes:
        return self.entries + time_key(due) + id.encode()

    def body(self, id: str) -> bytes:
        return self.bodies + id.encode()


class Queues:
    """The queues of one topic."""

    def __init__(self, log: Log, topic: str) -> None:
        self.log = log
        self.topic = topic
        self.key = log.prefix + b"topic/" + topic.encode()

    def copies(self, groups: bytes | None, id: str, payload: str) -> dict[bytes, str]:
        """Return the writes that publish a message, given what `key` holds."""
        known, now = _decode(groups), time.time()
        writes: dict[bytes, str] = {}
        for number in known["numbers"].values() or [known["next"]]:
            queue = Queue(self.log, self.topic, number)
            writes |= {queue.entry(now, id): "0", queue.body(id): payload}
        return writes

    def publish(self, tx: Transaction, id: str, payload: str) -> None:
        tx.put_many(self.copies(tx.get(self.key, lock="share"), id, payload))

    def subscribe(self, group: str) -> Queue:
        def add(tx: Transaction) -> int:
            known = _decode(tx.get(self.key, lock="update"))
            if group not in known["numbers"]:
                if len(known["numbers"]) >= _GROUPS:
                    raise LimitExceeded(f"topic {self.topic} is at its limit of {_GROUPS} groups")
                known["numbers"][group] = known["next"]
                known["next"] += 1
                tx.put(self.key, json.dumps(known))
            return known["numbers"][group]

        number = _decode(self.log.db.get(self.key))["numbers"].get(group)
        return Queue(self.log, self.topic, self.log.db.run(add) if number is None else number)

    def unsubscribe(self, group: str) -> None:
        def remove(tx: Transaction) -> None:
            known = _decode(tx.get(self.key, lock="update"))
            if group in known["numbers"]:
                queue = Queue(self.log, self.topic, known["numbers"].pop(group))
                tx.delete_range(prefix=queue.entries)
                tx.delete_range(prefix=queue.bodies)
                tx.put(self.key, json.dumps(known))

        self.log.db.run(remove)


def _decode(groups: bytes | None) -> _Groups:
    return json.loads(groups) if groups else _Groups(numbers={}, next=0)
