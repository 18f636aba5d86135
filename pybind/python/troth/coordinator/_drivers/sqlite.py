"""SQLite, which can hold a local transaction and no more."""

import time
from concurrent.futures import ThreadPoolExecutor

from troth.coordinator._drivers.link import Link
from troth.coordinator._errors import UnfitResource

_WAIT_FOR_READERS = 60.0
_PAUSE = 0.05


class SqliteLink(Link):
    """The module's own handling of transactions depends on its settings, so this uses SQL."""

    has_savepoints = True

    def begin(self) -> None:
        if not self.connection.in_transaction:
            self.query("begin")
        self.mark()

    def commit(self) -> None:
        # Without a write-ahead log any reader bars a commit, which can be tried again.
        deadline = time.monotonic() + _WAIT_FOR_READERS
        while True:
            try:
                self.query("commit")
                return
            except Exception as error:
                if "database is locked" not in str(error) or time.monotonic() > deadline:
                    raise
            time.sleep(_PAUSE)

    def rollback(self) -> None:
        if self.connection.in_transaction:
            self.query("rollback")

    def check_can_change_threads(self) -> None:
        with ThreadPoolExecutor(1) as other:
            if other.submit(self.connection.cursor).exception():
                raise UnfitResource(
                    "a connection in a group may be committed by another thread; "
                    "open it with check_same_thread=False"
                )


link_to = SqliteLink
