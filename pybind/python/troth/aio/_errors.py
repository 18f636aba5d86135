"""The one exception that differs under asyncio."""

from troth import _errors
from troth.aio._database import Database
from troth.aio._loop import complete


class CommitUnknown(_errors.CommitUnknown):
    """A `troth.CommitUnknown` whose `resolve` is awaited."""

    async def resolve(  # type: ignore[override]
        self, timeout: float | None = None, *, db: Database | None = None
    ) -> bool:
        """Return whether the transaction committed. See `troth.CommitUnknown.resolve`."""
        return await complete(self._ask(timeout, db._connection if db else None))
