"""The errors and warnings that users meet."""


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The run went on, but the data or the result deserves a look."""


class ClusterError(RuntimeError):
    """The cluster cannot be reached, or cannot do the work."""
