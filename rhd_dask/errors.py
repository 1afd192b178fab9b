"""The errors and warnings that users meet."""


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The run went on, but the data or the result deserves a look."""


class JobError(RuntimeError):
    """A job could not finish, through no fault of its settings. Running it again may do."""


class InputChanged(JobError):
    """An input changed while it was being read."""


class ClusterError(JobError):
    """The cluster cannot be reached, or cannot do the work."""
