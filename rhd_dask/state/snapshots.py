"""What the inputs are at one moment, condensed so that any change shows."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rhd_dask.curves.discovery import expand
from rhd_dask.errors import InputChanged, InputError
from rhd_dask.files.locations import filesystem, is_remote, without_secrets
from rhd_dask.files.small_files import digest

HASHED_UP_TO = 2**28
"""Local inputs up to this size in all are known by their content, so touching them is no change."""

_LISTED_FIELDS = (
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
    """Digests of each file or store of the input."""

    locations: Sequence[str]
    stat_digests: dict[str, str]  # per file or store: what the file system says of it
    identities: dict[str, str]  # the same, or its content's hash

    @property
    def public(self) -> dict[str, str]:
        """The identities, under names without secrets."""
        return {without_secrets(member): value for member, value in self.identities.items()}

    def require_unchanged(self) -> None:
        """Raise ``InputChanged`` if a member was added, removed or rewritten since."""
        try:
            now = {member: digest(_listing(member)) for member in expand(self.locations)}
        except (InputError, FileNotFoundError):
            now = {}
        changed = [
            m for m in {**self.stat_digests, **now} if self.stat_digests.get(m) != now.get(m)
        ]
        if changed:
            raise InputChanged(
                f"{changed[0]} changed during the run, so nothing was published. Run again once "
                "the inputs are at rest."
            )


def take_snapshot(locations: Sequence[str]) -> Snapshot:
    """List the inputs, and hash their content if they are local and small."""
    listings = {member: _listing(member) for member in expand(locations)}
    stat_digests = {member: digest(listing) for member, listing in listings.items()}
    total = sum(info["size"] or 0 for listing in listings.values() for info in listing.values())
    identities = {
        member: stat_digests[member]
        if is_remote(member) or total > HASHED_UP_TO
        else _content(member, listing)
        for member, listing in listings.items()
    }
    return Snapshot(locations, stat_digests, identities)


def _listing(member: str) -> dict[str, dict[str, Any]]:
    """Every file of a store, chunks included, by its name within the store."""
    system, root = filesystem(member)
    if not is_remote(member):
        return _local_listing(root)
    found = {root: system.info(root)} if system.isfile(root) else system.find(root, detail=True)
    listing = {
        p[len(root) :]: {k: info[k] for k in _LISTED_FIELDS if k in info}
        for p, info in found.items()
    }
    if not listing or any(len(info) < 2 for info in listing.values()):
        raise InputError(
            f"The server of {member} tells neither dates nor checksums, so a change could not be "
            "seen. Download the files, and name their folder."
        )
    return listing


def _local_listing(root: str) -> dict[str, dict[str, Any]]:
    """List a local file or tree, following links. A rewrite can keep an mtime, but not a ctime."""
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
