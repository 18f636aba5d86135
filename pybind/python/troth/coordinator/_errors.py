"""The exceptions of global transactions."""

from troth._errors import TrothError

_LONGEST_DESCRIPTION = 500


class GlobalAborted(TrothError):
    """The global transaction will not commit. What it did is undone, or will be by a worker."""


class NeedsAttention(TrothError):
    """The global transaction has committed, but a part of it could not. Do not run it again."""


class InProgress(TrothError):
    """The saga or group has begun, and its outcome is not known yet."""


class Rejected(TrothError):
    """For a saga's step to raise when it has done nothing and never will."""


class OutOfOrder(TrothError):
    """A barrier refused a call that came too late or too early. The call did nothing."""


class AlreadyHandled(TrothError):
    """Another delivery of the message was acknowledged, or it went to the dead-letter topic."""


class NotUndoable(TrothError):
    """AT could not undo the statement, so it was refused. The transaction is still usable."""


class UnfitResource(TrothError):
    """The database or its connection cannot do what the protocol needs."""


class UnknownFormat(TrothError):
    """A later version of Troth has stored what this one was about to read. It is untouched."""


class NotYet(Exception):
    """A branch cannot be settled now, and will be tried again."""


class Stuck(Exception):
    """A branch cannot be settled without a person."""


def describe(error: BaseException) -> str:
    """Return a line about `error`, for the log."""
    name = "" if isinstance(error, (NotYet, Stuck, GlobalAborted)) else f"{type(error).__name__}: "
    return " ".join(f"{name}{error}".split())[:_LONGEST_DESCRIPTION]
