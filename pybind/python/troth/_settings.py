"""Where `connect` gets the arguments that it was not given."""

import os

from troth import _native

DEFAULT_URL = "troth://127.0.0.1:7654"
TIMEOUT = 10.0


def cluster(
    url: str | None, token: str | None, ca: str | os.PathLike[str] | None, timeout: float
) -> _native.Connection:
    """Return a connection that has not been dialled yet. An empty variable counts as unset."""
    if url is None:
        url = os.environ.get("TROTH_URL") or DEFAULT_URL
    if token is None:
        token = os.environ.get("TROTH_TOKEN") or None
    if ca is None:
        ca = os.environ.get("TROTH_CA") or None
    return _native.Connection.to_cluster(url, token, ca, timeout)
