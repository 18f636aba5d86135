"""The version of all that the coordinator stores, in Troth and in other databases."""

import json
from typing import Any

from troth.coordinator._errors import UnknownFormat

FORMAT = 1

_to_json = json.JSONEncoder(separators=(",", ":"), default=vars, check_circular=False).encode


def check_format(found: object, what: str) -> None:
    if found != FORMAT:
        raise UnknownFormat(
            f"{what} is in format {found}, and this version of Troth reads only format {FORMAT}; "
            "upgrade this process"
        )


def dump(fields: dict[str, Any]) -> str:
    """Return a JSON object of the format and `fields`, in ASCII."""
    return _to_json({"format": FORMAT, **fields})


def load(stored: str | bytes, what: str) -> dict[str, Any]:
    """Return the fields that `dump` was given."""
    fields: dict[str, Any] = json.loads(stored)
    check_format(fields.pop("format", None), what)
    return fields
