"""What the inputs are at one moment, condensed so that any change shows."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rhd_dask.curves.discovery import expand
from rhd_dask.curves.locations import filesystem, is_remote, without_secrets
from rhd_dask.errors import InputChanged, InputError
from rhd_dask.results.files import digest

HASHED_UP_TO = 2**28
"""Local inputs up to this size in all are known by their content, so touching them is no change."""

_MARKS = (
    "size",
    "mtime",
    "created",
    "ETag",
    "etag",
    "generation",
    "md5Hash",
    "LastModified",
    "last_modified",
    "Last-Modified",
)


@dataclass(frozen=True)
class Snapshot:
    locations: Sequence[str]
    marks: dict[str, str]  # per file or store: what the file system says of it
    identities: dict[str, str]  # the same, or its content's hash

    @property
    def public(self) -> dict[str, str]:
        return {without_secrets(member): value for member, value in self.identities.items()}

    def require_unchanged(self) -> None:
        try:
            now = {member: digest(_listing(member)) for member in expand(self.locations)}
        except (InputError, FileNotFoundError):
            now = {}
        changed = [m for m in {**self.marks, **now} if self.marks.get(m) != now.get(m)]
        if changed:
            raise InputChanged(
                f"{changed[0]} changed during the run, so nothing was published. Run again once "
                "the inputs are at rest."
            )


def take_snapshot(locations: Sequence[str]) -> Snapshot:
    listings = {member: _listing(member) for member in expand(locations)}
    marks = {member: digest(listing) for member, listing in listings.items()}
    total = sum(info["size"] or 0 for listing in listings.values() for info in listing.values())
    identities = {
        member: marks[member]
        if is_remote(member) or total > HASHED_UP_TO
        else _content(member, listing)
        for member, listing in listings.items()
    }
    return Snapshot(locations, marks, identities)


def _listing(member: str) -> dict[str, dict[str, Any]]:
    """Every file of a store, chunks included, by its name within the store."""
    system, root = filesystem(member)
    if not is_remote(member):
        return _local_listing(root)
    found = {root: system.info(root)} if system.isfile(root) else system.find(root, detail=True)
    listing = {
        p[len(root) :]: {k: info[k] for k in _MARKS if k in info} for p, info in found.items()
    }
    if not listing or any(len(info) < 2 for info in listing.values()):
        raise InputError(
            f"The server of {member} tells neither dates nor checksums, so a change could not be "
            "seen. Download the files, and name their folder."
        )
    return listing


def _local_listing(root: str) -> dict[str, dict[str, Any]]:
    """Links are followed. A rewrite can keep a file's size and mtime, but not its ctime."""
    walk = os.walk(root, followlinks=True)
    paths = [os.path.join(top, name) for top, _, names in walk for name in names] or [root]
    return {
        path[len(root) :]: {"size": stat.st_size, "times": (stat.st_mtime_ns, stat.st_ctime_ns)}
        for path, stat in zip(paths, map(os.stat, paths), strict=True)
    }


def _content(member: str, listing: dict[str, Any]) -> str:
    hashes = {}
    for name in listing:
        with open(member + name, "rb") as stream:
            hashes[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digest(hashes)
