"""The types of arguments and results that the sync and async classes share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any, Literal, TypeAlias, TypedDict

Data: TypeAlias = bytes | bytearray | memoryview | str
Pairs: TypeAlias = Mapping[Any, Data] | Iterable[tuple[Data, Data]]
Row: TypeAlias = tuple[bytes, bytes]
Lock: TypeAlias = Literal["share", "update"]
Propagation: TypeAlias = Literal["required", "requires_new", "nested"]


class TransactionOptions(TypedDict, total=False):
    """The keyword arguments of `Database.transaction`."""

    isolation: str
    optimistic: bool
    read_only: bool
    lock_timeout: float
    idle_timeout: float | None


@dataclass(frozen=True, slots=True)
class Prepared:
    """A transaction that awaits `commit_prepared` or `rollback_prepared`."""

    xid: str
    prepared_at: datetime
    """In UTC, by the clock of the node that prepared it."""


@dataclass(frozen=True, slots=True)
class TransactionStatus:
    """A transaction, of any client, that holds or awaits a lock."""

    id: str
    state: Literal["active", "committing", "prepared"]
    xid: str | None
    lock_count: int
    waits_for: list[str]
    """The ids of the transactions in its way."""


def prepared_list(rows: list[tuple[str, float]]) -> list[Prepared]:
    return [Prepared(xid, datetime.fromtimestamp(at, timezone.utc)) for xid, at in rows]


def key_list(keys: Iterable[Data]) -> list[Data]:
    # A str is an iterable of str, so this mistake would otherwise pass.
    if isinstance(keys, Data):
        raise TypeError(f"expected a list of keys, not one {type(keys).__name__}; put it in a list")
    return list(keys)


def pair_list(pairs: Pairs) -> list[tuple[Data, Data]]:
    return list(pairs.items() if isinstance(pairs, Mapping) else pairs)


def public_name(instance: object) -> str:
    """Return `troth.Scan` or `troth.aio.Scan`, say, without the private module between."""
    kind = type(instance)
    return f"{kind.__module__.partition('._')[0]}.{kind.__name__}"
