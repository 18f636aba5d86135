"""How `troth global` prints transactions."""

from __future__ import annotations

import base64
import dataclasses
import json
from datetime import datetime, timezone
from typing import Any

from troth.coordinator._status import GlobalStatus


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {it.name: _plain(getattr(value, it.name)) for it in dataclasses.fields(value)}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    return value.isoformat() if isinstance(value, datetime) else value


def to_json(value: Any) -> str:
    return json.dumps(_plain(value), indent=2)


def _state(status: GlobalStatus) -> str:
    return f"{status.state}, needs attention" if status.needs_attention else status.state


def listing(transactions: list[GlobalStatus]) -> str:
    def row(status: GlobalStatus) -> list[str]:
        age = (datetime.now(timezone.utc) - status.began).total_seconds()
        errors = (branch.error for branch in status.branches if branch.error)
        problem = next(errors, status.reason or "")
        return [status.id, status.protocol, _state(status), f"{age:.0f} s", problem]

    if not transactions:
        return "There are none."
    return _table([["ID", "PROTOCOL", "STATE", "AGE", "PROBLEM"], *map(row, transactions)])


def details(status: GlobalStatus) -> str:
    facts = [
        ["id", status.id],
        ["protocol", " ".join(filter(None, [status.protocol, status.name]))],
        ["state", _state(status)],
        ["began", status.began.isoformat(timespec="seconds")],
        ["failed attempts", str(status.attempts)],
    ]
    facts += [["aborted because", status.reason]] if status.reason else []
    branches = [[it.name, it.kind, it.state, it.error or ""] for it in status.branches]
    return _table(facts) + "\n\n" + _table([["BRANCH", "KIND", "STATE", "PROBLEM"], *branches])


def _table(rows: list[list[str]]) -> str:
    # Errors quote what users have stored, which must not reach a terminal as commands.
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
