"""What tests wait for. Each returns a condition for `api.until`, in the database's own flavour."""

import time

import troth


def _about_transactions(db, holds):
    async def ask_async():
        return holds(await db.transactions())

    return (lambda: holds(db.transactions())) if isinstance(db, troth.Database) else ask_async


def someone_waits(db, count=1):
    return _about_transactions(db, lambda all: sum(bool(tx.waits_for) for tx in all) == count)


def nobody_waits(db):
    return someone_waits(db, count=0)


def nothing_is_locked(db):
    return _about_transactions(db, lambda all: not all)


def a_moment_has_passed(api, seconds=0.1):
    """For a call that cannot be seen to wait, because its node is paused."""
    deadline = time.monotonic() + seconds

    async def ask_async():
        return time.monotonic() > deadline

    return (lambda: time.monotonic() > deadline) if api.troth is troth else ask_async
