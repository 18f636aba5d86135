"""Payloads and results, as the text that is stored."""

import base64
import json
from typing import Any

from troth._errors import LimitExceeded

_PAYLOAD_BYTES = 1 << 20

_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def encode(payload: Any) -> str:
    """Return `payload` as JSON, or as `b` and base64 if it is bytes."""
    if isinstance(payload, (bytes, bytearray, memoryview)):
        data = bytes(payload)
        size, text = len(data), "b" + base64.b64encode(data).decode()
    else:
        try:
            text = _to_json(payload)
        except (TypeError, ValueError) as error:
            raise TypeError(f"a payload or result must be bytes or fit JSON: {error}") from None
        size = len(text)
    if size > _PAYLOAD_BYTES:
        raise LimitExceeded(f"a payload or result of {size} bytes exceeds the limit of 1 MiB")
    return text


def decode(text: str) -> Any:
    if text == NOTHING:
        return None
    return base64.b64decode(text[1:]) if text[0] == "b" else json.loads(text)


NOTHING = encode(None)
