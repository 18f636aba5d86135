"""Telling what this process made from what it inherited through a fork."""

import os

from troth._errors import TransactionClosed


class Origin:
    """The process that made something. A child shares its sockets, so must not use or end it."""

    def __init__(self) -> None:
        self._pid = os.getpid()

    @property
    def is_here(self) -> bool:
        return self._pid == os.getpid()

    def check(self) -> None:
        if not self.is_here:
            raise TransactionClosed("this transaction belongs to the parent of this process")
