"""Paths and URLs, on the local disk or behind fsspec."""

import fnmatch
import glob
import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import urlsplit

import fsspec

from rhd_dask.errors import InputError


def is_remote(location: str) -> bool:
    """Whether a location is a URL other than ``file://``."""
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


def require_place_for(output: str, inputs: Sequence[str]) -> None:
    """Refuse an output that overlaps an input, would be one next time, or cannot be written."""
    name = without_secrets(output)
    for source in inputs:
        matched = glob.has_magic(source) and any(
            fnmatch.fnmatch(str(p), source) for p in (output, *PurePath(output).parents)
        )
        if matched or lies_within(output, source) or lies_within(source, output):
            raise InputError(
                f"The output {name} overlaps the input {without_secrets(source)}. Choose an "
                "output outside the inputs."
            )
    if not is_remote(output):
        parent = os.path.dirname(output)
        while not os.path.lexists(parent):
            parent = os.path.dirname(parent)
        if not os.path.isdir(parent) or not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {name}: {parent} is no writable folder.")
