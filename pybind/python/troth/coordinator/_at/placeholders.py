"""Bringing the drivers' two styles of placeholder into one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from troth._errors import InvalidArgument

_PLACEHOLDER = re.compile(r"%(?:\((?P<name>[^)]*)\))?(?P<format>.?)", re.DOTALL)


def number_parameters(sql: str, values: Any) -> tuple[str, dict[str, Any]]:
    """Give each placeholder a name, so that parts of the statement can be run without the rest."""
    if not isinstance(sql, str):
        raise TypeError(f"AT takes a statement as a str, not {type(sql).__name__}")
    if values is None:
        return sql.replace("%", "%%"), {}
    if isinstance(values, (str, bytes)) or not isinstance(values, (Mapping, Sequence)):
        raise TypeError(f"parameters must be a sequence or a mapping, not {type(values).__name__}")
    names: dict[int | str, str] = {}
    named: dict[str, Any] = {}
    given: Any = values

    def rename(found: re.Match[str]) -> str:
        if found[0] == "%%":
            return "%%"
        if found["format"] not in ("s", "b", "t"):
            raise InvalidArgument(f"{found[0]!r} is no placeholder; write %% for a percent sign")
        place = len(names) if found["name"] is None else found["name"]
        name = names.setdefault(place, f"troth_{len(names)}")
        try:
            named[name] = given[place]
        except (LookupError, TypeError):
            raise InvalidArgument(f"no parameter was given for a {found[0]}") from None
        return f"%({name}){found['format']}"

    sql = _PLACEHOLDER.sub(rename, sql)
    if isinstance(values, Sequence) and len(values) > len(named):
        raise InvalidArgument(f"{len(values)} parameters were given for {len(named)} placeholders")
    return sql, named
