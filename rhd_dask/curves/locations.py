"""Paths and URLs, on the local disk or behind fsspec."""

import os
import re
from typing import Any
from urllib.parse import urlsplit

import fsspec

from rhd_dask.errors import InputError


def is_remote(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def absolute(location: str | os.PathLike[str]) -> str:
    """A location that means the same to workers in another folder."""
    text = os.fspath(location)
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def without_secrets(text: str) -> str:
    """Text in which URLs have lost their user names, passwords and queries."""
    return re.sub(r"(\w://)(?:[^/\s]*@)?([^\s?]*)(?:\?\S*=\S*)?", r"\1\2", text)


def filesystem(location: str) -> tuple[Any, str]:
    """The file system of a location, with no remembered listings, and the path on it."""
    try:
        system, path = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        extra = " Install the extra 's3'." if urlsplit(location).scheme == "s3" else ""
        raise InputError(f"Cannot reach {without_secrets(location)}: {error}.{extra}") from None
    system.invalidate_cache()
    return system, path


def lies_within(inner: str, outer: str) -> bool:
    """Whether two locations are one, or the first is inside the second, links resolved."""
    inner, outer = (p if is_remote(p) else os.path.realpath(p) for p in (inner, outer))
    separator = "/" if is_remote(outer) else os.sep
    return (inner + separator).startswith(outer.rstrip(separator) + separator)
