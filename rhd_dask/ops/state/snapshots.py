"""Digests of the input files at one moment, for detecting any later change."""

import hashlib
import os
import stat
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rhd_dask.errors import AccessFault, InputChanged, InputError, without_secrets
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import digest
from rhd_dask.io.discovery import Info, expand

HASHED_UP_TO = 2**28
"""Local inputs up to this total size are hashed, so that a new timestamp alone is no change."""

_CHECKSUMS = ("ETag", "etag", "generation", "md5Hash")
_DATES = ("mtime", "created", "LastModified", "last_modified", "Last-Modified")
_Listing = dict[str, dict[str, Any]]  # the files of a store by their names in it; "" for a file


@dataclass(frozen=True)
class Snapshot:
    """Digests of each member of the input. A member is a file or a Zarr store."""

    locations: Sequence[str]
    stat_digests: dict[str, str]  # per member: a digest of sizes, and timestamps or checksums
    identities: dict[str, str]  # per member: its content's hash if taken, else the stat digest
    minus: "Snapshot | None" = None  # of the input that is subtracted

    @cached_property
    def names(self) -> dict[str, str]:
        """The name of each member without secrets."""
        return {member: without_secrets(member) for member in self.identities}

    @cached_property
    def public(self) -> dict[str, str]:
        """The identities, keyed by the names without secrets."""
        return {self.names[member]: value for member, value in self.identities.items()}

    @property
    def remembered(self) -> dict[str, list[str]]:
        """The digests to pass to a later ``take_snapshot``, so that it skips unchanged files."""
        return {name: [self.stat_digests[m], self.identities[m]] for m, name in self.names.items()}

    def require_unchanged(self, members: Collection[str] | None = None) -> None:
        """Raise ``InputChanged`` if a member was added, removed or rewritten since.

        With ``members``, only those count.
        """
        if self.minus:
            self.minus.require_unchanged()
        if members is None or any(map(is_remote, members)):
            try:
                found = expand(self.locations)
            except AccessFault:
                raise
            except (InputError, FileNotFoundError):
                found = {}
        else:
            found = {member: {} for member in members}
        members = {**self.stat_digests, **found} if members is None else members
        now = _listings({member: found[member] for member in members if member in found})
        for member in members:
            if member not in now or digest(now[member]) != self.stat_digests.get(member):
                raise InputChanged(
                    f"{member} changed during the run, so nothing was published. Run again once "
                    "the inputs are at rest."
                )


def take_snapshot(
    locations: Sequence[str], remembered: Mapping[str, Sequence[str]] | None = None
) -> Snapshot:
    """List the inputs. If they are local and small, hash those that may have changed."""
    listings = _listings(expand(locations))
    stat_digests = {member: digest(listing) for member, listing in listings.items()}
    total = sum(info["size"] or 0 for listing in listings.values() for info in listing.values())
    identities = dict(stat_digests)
    for member, listing in listings.items():
        stat_digest, identity = (remembered or {}).get(member, ("", ""))
        if stat_digest == stat_digests[member]:
            identities[member] = identity
        elif total <= HASHED_UP_TO and not is_remote(member):
            with suppress(OSError):  # the error is reported when the file is opened
                identities[member] = _content_hash(member, listing)
    return Snapshot(locations, stat_digests, identities)


def _listings(members: Mapping[str, Info]) -> dict[str, _Listing]:
    """The listing of each member. Members that have vanished meanwhile are left out."""
    listings = {}
    for member, info in members.items():
        try:
            listings[member] = (
                _list_remote(member, info) if is_remote(member) else _list_local(member)
            )
        except FileNotFoundError:
            if os.path.lexists(member):  # a broken link, or a store that is being written
                listings[member] = {"": {"size": None}}
    return listings


def _list_remote(member: str, info: Info) -> _Listing:
    found = {"": info}
    if info["type"] == "directory":
        system, root = filesystem(member)
        found = {path[len(root) :]: i for path, i in system.find(root, detail=True).items()}
    listing = {}
    for name, own in found.items():
        # A listing and a request for one object agree on a checksum, but not on a date.
        version_keys = [k for k in _CHECKSUMS if k in own] or [k for k in _DATES if k in own]
        listing[name] = {"size": own.get("size"), **{k: own[k] for k in version_keys}}
    if not listing or any(len(own) < 2 for own in listing.values()):
        raise InputError(
            f"The server of {member} tells neither dates nor checksums, so a change could not be "
            "seen. Download the files, and name their folder."
        )
    return listing


def _list_local(root: str) -> _Listing:
    """List a local file or tree, following links. A rewrite can keep an mtime, but not a ctime."""
    stats = {root: os.stat(root)}
    if stat.S_ISDIR(stats[root].st_mode):
        walk = os.walk(root, followlinks=True)
        paths = (os.path.join(top, name) for top, _, names in walk for name in names)
        stats = {path: os.stat(path) for path in paths}
    return {
        path[len(root) :]: {"size": own.st_size, "times": (own.st_mtime_ns, own.st_ctime_ns)}
        for path, own in stats.items()
    }


def _content_hash(member: str, listing: _Listing) -> str:
    hashes = {}
    for name in listing:
        with open(member + name, "rb") as stream:
            hashes[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digest(hashes)
