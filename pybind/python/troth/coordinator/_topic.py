"""Publishing messages."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

from troth._errors import InvalidArgument
from troth._transaction import Transaction
from troth.coordinator._arguments import check_attempts, check_name, check_seconds
from troth.coordinator._consumer import Consumer
from troth.coordinator._half_message import HalfMessages
from troth.coordinator._log import Log, new_id
from troth.coordinator._payload import encode
from troth.coordinator._queues import Queues

if TYPE_CHECKING:
    from troth import aio


class Topic:
    """Each consumer group gets every message that is published after it has subscribed.

    The first also gets those from before. Threads may share a topic.
    """

    name: str

    def __init__(self, log: Log, halves: HalfMessages, name: str) -> None:
        self.name = name
        self._queues = Queues(log, name)
        self._halves = halves

    def publish(self, tx: Transaction, payload: Any) -> str:
        """Publish if and when `tx` commits, and return the message's id."""
        if not isinstance(tx, Transaction):
            raise TypeError("publish needs a troth.Transaction; with asyncio, use publish_async")
        self._queues.publish(tx, id := new_id(), encode(payload))
        return id

    async def publish_async(self, tx: aio.Transaction, payload: Any) -> str:
        """Do the same in a transaction of `troth.aio`."""
        id, text = new_id(), encode(payload)
        groups = await tx.get(self._queues.key, lock="share")
        await tx.put_many(self._queues.copies(groups, id, text))
        return id

    def half_message(
        self,
        payload: Any,
        *,
        resource: str | None = None,
        check_back: str | None = None,
        timeout: float = 60.0,
    ) -> contextlib.AbstractContextManager[Any]:
        """Publish if a transaction in another database commits.

        With a `resource`, the block is given a connection, and is that transaction. Otherwise it is
        given the message's id and runs one of its own, and `check_back` names who can tell what
        became of that. Either is asked if the block raises, or has not ended after `timeout`.
        """
        text, timeout = encode(payload), check_seconds("timeout", timeout)
        if resource is not None and check_back is None:
            return self._halves.around_resource(self.name, text, resource, timeout)
        if check_back is not None and resource is None:
            return self._halves.around_block(self.name, text, check_back, timeout)
        raise InvalidArgument("a half message needs either a resource or a check_back")

    def consumer(
        self, group: str, *, redeliver_after: float = 30.0, attempts: int = 10
    ) -> Consumer:
        """Subscribe `group`, if it is new, and return one of its consumers.

        A message that is not acknowledged within `redeliver_after` seconds is delivered again, and
        after `attempts` deliveries it goes to `dead_letters(group)`.
        """
        seconds = check_seconds("redeliver_after", redeliver_after)
        limit, dead = check_attempts(attempts), self.dead_letters(group)._queues
        return Consumer(self._queues.subscribe(group), dead, seconds, limit)

    def dead_letters(self, group: str) -> Topic:
        """Return the topic for the messages that `group` has given up on."""
        # No name that a user can choose has a tab.
        name = f"{self.name}\t{check_name('a group', group)}"
        return Topic(self._queues.log, self._halves, name)

    def unsubscribe(self, group: str) -> None:
        """Drop `group`, and the messages that wait for it."""
        self._queues.unsubscribe(group)

    def __repr__(self) -> str:
        return f"<troth.coordinator.Topic {self.name!r}>"
