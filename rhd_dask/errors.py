"""The errors and warnings that users see. Credentials in URLs are removed from all messages."""

import re


def without_secrets(text: str) -> str:
    """Text in which URLs have lost their user names, passwords and queries."""
    if "://" not in text:
        return text
    return re.sub(r"(\w://)(?:[^/\s]*@)?([^\s?]*)(?:\?\S*=\S*)?", r"\1\2", text)


class _Redacted(Exception):
    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(a) if isinstance(a, str) else a for a in args))


class InputError(_Redacted, ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class DataWarning(_Redacted, UserWarning):
    """The run went on, but the data or the result deserves a look."""


class JobError(_Redacted, RuntimeError):
    """A job could not finish, through no fault of its settings. Running it again may do."""


class InputChanged(JobError):
    """An input changed while it was being read."""


class ClusterError(JobError):
    """The cluster cannot be reached, or cannot do the work."""


class AccessFault(_Redacted):
    """A disk or a server failed to deliver. The data itself may be fine."""


class AccessFailed(AccessFault, JobError):
    """A failure that may be transient: a busy server, a lost connection, a missing mount."""


class AccessRefused(AccessFault, InputError):
    """A failure that persists until a setting changes, such as wrong credentials."""


class InputLost(AccessFailed, InputError):
    """An input changed or vanished after it was opened. It is also an ``InputError``."""
