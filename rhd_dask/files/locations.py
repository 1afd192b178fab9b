"""Paths and URLs, on the local disk or behind fsspec.

Storage options are encoded in the user-name part of a URL. That way they reach every worker that
receives the URL, and ``without_secrets`` removes them from messages.
"""

import base64
import fnmatch
import glob
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any
from urllib.parse import urlsplit

import fsspec

from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.faults import cloud_store_error, no_access_error

_OPTIONS = re.compile(r"://options=([\w=-]+)@")
_STORES = {  # by the schemes that name them
    **dict.fromkeys(["s3", "s3a"], "s3"),
    **dict.fromkeys(["gs", "gcs"], "gcs"),
    **dict.fromkeys(["az", "abfs", "abfss"], "azure"),
}
_EXTRAS = _STORES | {"http": "s3", "https": "s3"}  # that extra has aiohttp


def is_remote(location: str) -> bool:
    """Whether a location is a URL other than ``file://``."""
    return "://" in location and not location.startswith("file://")


def is_web(location: str) -> bool:
    """Whether a location is on a web server, where folders cannot be listed."""
    return location.startswith(("http://", "https://"))


def with_storage_options(location: str, options: Mapping[str, Any] | None) -> str:
    """Encode storage options into a URL. A local path is returned unchanged."""
    if not options or not is_remote(location):
        return location
    code = base64.urlsafe_b64encode(json.dumps(options).encode()).decode()
    return split_location(location)[0].replace("://", f"://options={code}@", 1)


def split_location(location: str) -> tuple[str, dict[str, Any]]:
    """The plain location, and the storage options that it carried."""
    if not (found := _OPTIONS.search(location)):
        return location, {}
    return location.replace(found[0], "://", 1), json.loads(base64.urlsafe_b64decode(found[1]))


def with_options_of(location: str, other: str) -> str:
    """The URL ``other``, with the storage options of ``location``, and its Azure account."""
    plain, options = split_location(location)
    if account := re.match(r"(?:az|abfss?)://[^/@]+@([^/.]+)\.", plain):
        return with_storage_options(other, {"account_name": account[1], **options})
    found = _OPTIONS.search(location)
    return other.replace("://", found[0], 1) if found else other


def absolute(location: str | os.PathLike[str]) -> str:
    """Make a location absolute, so that it does not depend on a worker's working folder."""
    text = os.fspath(location)
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def filesystem(location: str, asynchronous: bool = False) -> tuple[Any, str]:
    """The fsspec file system of a location, with its listing cache cleared, and the path on it."""
    plain, options = split_location(location)
    if asynchronous:
        options["asynchronous"] = True
    if plain.startswith(("gs://", "gcs://")) and options.pop("anon", False):
        options["token"] = "anon"  # gcsfs's word for it
    try:
        if kind := _custom_file_system(plain):
            system = kind(**{**kind._get_kwargs_from_urls(plain), **options})
            path = kind._strip_protocol(plain)
        else:
            system, path = fsspec.core.url_to_fs(plain, **options)
    except (ImportError, ValueError, TypeError) as error:
        name = _EXTRAS.get(urlsplit(plain).scheme) if isinstance(error, ImportError) else None
        extra = f" Install the extra {name!r}." if name else ""
        raise InputError(f"Cannot reach {without_secrets(location)}: {error}.{extra}") from None
    system.invalidate_cache()
    return system, path


def _custom_file_system(url: str) -> Any:
    """Our replacement for fsspec's class for this URL, which reports errors properly; or None."""
    if "::" in re.sub(r"\[[\da-f:]+]", "", url):  # a chain of file systems, which fsspec builds
        return None
    if is_web(url):
        from rhd_dask.files.web import WebFileSystem

        return WebFileSystem
    if url.startswith(("s3://", "s3a://")):
        from rhd_dask.files.s3 import S3FileSystem

        return S3FileSystem
    return None


@contextmanager
def explaining_access_errors(location: str) -> Iterator[None]:
    """Turn a remote store's errors, and those of its options, into ``AccessFault``."""
    try:
        yield
    except Exception as error:
        if not is_remote(location):
            raise
        no_credentials = "Credentials" in type(error).__name__  # botocore is optional
        bad_option = isinstance(error, TypeError) and split_location(location)[1]
        if no_credentials or bad_option or isinstance(error, PermissionError):
            raise no_access_error(location, error) from None
        if fault := cloud_store_error(location, error):
            raise fault from None
        raise


def lies_within(inner: str, outer: str) -> bool:
    """Whether ``inner`` is ``outer`` or lies inside it, after resolving links."""
    inner, outer = (_in_one_spelling(p) for p in (inner, outer))
    separator = "/" if is_remote(outer) else os.sep
    return (inner + separator).startswith(outer.rstrip(separator) + separator)


def _in_one_spelling(location: str) -> str:
    if not is_remote(location):
        return os.path.realpath(location)
    scheme, _, path = split_location(location)[0].partition("://")
    store = _STORES.get(scheme, scheme)
    path = re.sub(r"^([^/@]+)@[^/]+", r"\1", path) if store == "azure" else path  # the account
    return f"{store}://{path}"


def check_output_location(output: str, inputs: Sequence[str]) -> None:
    """Refuse an output that overlaps an input, matches an input's glob, or is not writable."""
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
