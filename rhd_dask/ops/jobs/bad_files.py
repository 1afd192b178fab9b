"""Finding the files that keep an input from being used."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from rhd_dask.curves.curves import Curves
from rhd_dask.errors import AccessFault, InputError
from rhd_dask.io.grids.overlaps import Overlap

T = TypeVar("T")
_VOTERS = 5  # files that decide which grid, unit and variable are the usual ones


def failing_alone(
    files: Sequence[str], attempt: Callable[[list[str]], object]
) -> Iterator[tuple[str, InputError]]:
    """Find, by halving, the files for which ``attempt`` raises, each with its error."""
    try:
        attempt([*files])
    except AccessFault:  # no fault of a file
        raise
    except InputError as error:
        if len(files) == 1:
            yield files[0], error
        else:
            yield from failing_alone(files[: len(files) // 2], attempt)
            yield from failing_alone(files[len(files) // 2 :], attempt)


def fit_without_bad_files(
    files: list[str],
    most: int,
    open_files: Callable[[list[str]], Curves],
    fit: Callable[[Curves, list[str]], T],
) -> tuple[T, dict[str, InputError]]:
    """Fit all the files but ``most`` at most, which are returned with their errors.

    ``open_files`` must take any part of the files. ``fit`` is told which are left.
    """
    bad: dict[str, InputError] = {}
    while True:
        left, is_open = [file for file in files if file not in bad], False
        try:
            source, is_open = open_files(left), True
            return fit(source, left), bad
        except (AccessFault, Overlap):
            raise
        except InputError as error:
            if not most and len(files) > 2 and any(file in str(error) for file in files):
                error.args = (f"{error} To fit without bad files, pass --max-bad-files N.",)
            for file, why in _odd_files(left, open_files, is_open) if most else ():
                bad[file] = why
                if len(bad) > most or 2 * len(bad) >= len(files):
                    raise _too_many(bad, most, len(files)) from None
            if len(files) - len(bad) == len(left):
                raise


def _odd_files(
    files: list[str], open_files: Callable[[list[str]], Curves], reads_values: bool
) -> Iterator[tuple[str, InputError]]:
    """The files that fail beside a usual one. Alone, one of another grid or unit would pass."""

    def attempt(some: list[str]) -> None:
        source = open_files(some)
        if reads_values:
            source.data.count().compute()

    def failing_beside(usual: str, others: list[str]) -> Iterator[tuple[str, InputError]]:
        rest = [file for file in others if file != usual]
        for file, error in failing_alone(rest, lambda some: attempt([usual, *some])):
            if isinstance(error, Overlap):  # only the user can settle it
                raise error
            yield file, error

    n_voters = min(_VOTERS, len(files))
    voters = [files[(2 * k + 1) * len(files) // (2 * n_voters)] for k in range(n_voters)]
    for voter in voters if len(files) > 1 else ():
        if 2 * len([*failing_beside(voter, voters)]) < n_voters:
            yield from failing_beside(voter, files)
            return


def _too_many(bad: dict[str, InputError], most: int, n_files: int) -> InputError:
    limit = f"max_bad_files is {most}" if len(bad) > most else "most files must be sound"
    return InputError(
        f"At least {len(bad):,} of the {n_files:,} files cannot be used, and {limit}. Mend or "
        f"remove them. The last is {[*bad][-1]}: {[*bad.values()][-1]}"
    )
