"""Files on a web server: the right bytes, or the server's own answer.

fsspec's file system takes a whole file for the range that it asked for, takes every error for
"not found", and tries nothing twice.
"""

import asyncio
import re
import tempfile
from collections.abc import Awaitable, Callable
from typing import IO, Any, TypeVar

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from fsspec.spec import AbstractBufferedFile

from rhd_dask.errors import AccessRefused
from rhd_dask.files import faults

T = TypeVar("T")

MOST_SKIPPED_BYTES = 2**26
"""How far a file is read for each part of it, where the server sends no ranges."""
_SILENT_SECONDS = 30
_LONGEST_PAUSE = 30.0  # whatever Retry-After asks for
_BLOCK_BYTES = 2**20


async def _client(**options: Any) -> aiohttp.ClientSession:
    limits = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
    return aiohttp.ClientSession(**{"timeout": limits, **options})


async def _retried(url: str, request: Callable[[], Awaitable[T]]) -> T:
    """Make a request until its fault, if it is a passing one, has passed."""
    pauses = iter(faults.RETRY_PAUSES)
    while True:
        try:
            return await request()
        except (aiohttp.ClientError, OSError) as raised:
            error = raised.__cause__ or raised if isinstance(raised, FileNotFoundError) else raised
        pause = next(pauses, None)
        if isinstance(error, FileNotFoundError) or getattr(error, "status", None) in (404, 410):
            raise FileNotFoundError(url)
        if isinstance(error, aiohttp.ClientResponseError):
            if pause is None or error.status not in faults.PASSING_STATUSES:
                raise faults.answered(url, error.status, error.message)
            asked = error.headers.get("Retry-After", "") if error.headers else ""
            pause = min(max(pause, float(asked)), _LONGEST_PAUSE) if asked.isdecimal() else pause
        elif isinstance(error, aiohttp.InvalidURL | aiohttp.ClientSSLError):
            raise AccessRefused(f"{url} cannot be reached: {error}. Check the URL.")
        elif pause is None:
            raise faults.unanswered(url, error)
        await asyncio.sleep(pause)


class WebFileSystem(HTTPFileSystem):
    """HTTP and HTTPS. Only the answers 404 and 410 mean that a file does not exist."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **{"get_client": _client, **options})
        self._without_ranges: set[str] = set()

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        return await _retried(url, lambda: HTTPFileSystem._info(self, url, **options))

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> Any:
        return await _retried(url, lambda: HTTPFileSystem._ls_real(self, url, detail, **options))

    async def _exists(self, path: str, **_: Any) -> bool:
        try:
            await self._info(path)
        except FileNotFoundError:
            return False
        return True

    async def _isfile(self, path: str, **_: Any) -> bool:
        return await self._exists(path)

    async def _get_response(self, url: str, headers: dict[str, str]) -> aiohttp.ClientResponse:
        options = {**self.kwargs, "headers": {**self.kwargs.get("headers", {}), **headers}}
        return await (await self.set_session()).get(self.encode_url(url), **options)

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        if start is None and end is None:
            return await _retried(url, lambda: self._whole(url))
        if min(start or 0, end or 0) < 0:
            start, end, _step = slice(start, end).indices(await self._known_size(url))
        if end is not None and end <= (start or 0):
            return b""
        return await _retried(url, lambda: self._range(url, start or 0, end))

    async def _known_size(self, url: str) -> int:
        if (size := (await self._info(url))["size"]) is None:
            raise faults.without_ranges(url)
        return size

    async def _whole(self, url: str) -> bytes:
        async with await self._get_response(url, {}) as response:
            _require_content(url, response, (200, 203))
            return await response.read()

    async def _range(self, url: str, start: int, end: int | None) -> bytes:
        asked = f"bytes={start}-{'' if end is None else end - 1}"
        headers = {"Range": asked, "Accept-Encoding": "identity"}
        async with await self._get_response(url, headers) as response:
            if response.status == 416:
                return b""
            _require_content(url, response, (200, 203, 206))
            if response.status != 206 and "Content-Range" not in response.headers:
                self._without_ranges.add(url)
                return await _cut_out(url, response, start, end)
            content = await response.read()
            sent = response.headers.get("Content-Range", "")
        if told := re.fullmatch(r"bytes[ =](\d+)-(\d+)/(\d+|\*)", sent.strip()):
            first, stop = int(told[1]), int(told[2]) + 1
            if first <= start < stop and len(content) == stop - first:
                content = content[start - first : None if end is None else end - first]
                ends_file = told[3] == "*" or stop >= int(told[3])
                if ends_file or (end is not None and stop >= end):
                    return content
                return content + await self._range(url, stop, end)  # a server may cap a range
        raise AccessRefused(
            f"{url} cannot be read: asked for the range {asked}, the server sends "
            f"{len(content):,} bytes as {sent!r}. Download the file."
        )

    async def _cat_ranges(
        self, paths: list[str], starts: list[int], ends: list[int], **options: Any
    ) -> list[Any]:
        """Where a server sends no ranges, the ranges of one file share a request."""
        if len(paths) < 2 or len(set(paths)) > 1:
            return await super()._cat_ranges(paths, starts, ends, **options)
        first = await self._cat_file(paths[0], starts[0], ends[0])
        if paths[0] not in self._without_ranges:
            return [first, *await super()._cat_ranges(paths[1:], starts[1:], ends[1:], **options)]
        low = min(starts)
        span = await self._cat_file(paths[0], low, max(ends))
        return [span[start - low : end - low] for start, end in zip(starts, ends, strict=True)]

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        if mode != "rb":
            raise AccessRefused(f"{path} is on a web server, and cannot be written.")
        if (size := self.size(path)) is None:
            return sync(self.loop, _retried, path, lambda: self._downloaded(path))
        return _WebFile(self, path, size=size)

    async def _downloaded(self, url: str) -> IO[bytes]:
        """A temporary copy of a file of untold size, such as one that is made on request."""
        async with await self._get_response(url, {}) as response:
            _require_content(url, response, (200, 203))
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                async for block in response.content.iter_chunked(_BLOCK_BYTES):
                    copy.write(block)
            except BaseException:
                copy.close()
                raise
        copy.seek(0)
        return copy


class _WebFile(AbstractBufferedFile):
    def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        return faults.whole_range(self.path, self.fs.cat_file(self.path, start, end), end - start)


def _require_content(url: str, response: aiohttp.ClientResponse, good: tuple[int, ...]) -> None:
    response.raise_for_status()
    if response.status not in good:  # such as 202 while a tape is fetched, or 204
        raise faults.answered(url, response.status, response.reason or "")


async def _cut_out(
    url: str, response: aiohttp.ClientResponse, start: int, end: int | None
) -> bytes:
    """A range, from an answer that holds the whole file."""
    if start > MOST_SKIPPED_BYTES:
        raise faults.without_ranges(url)
    kept, position = [], 0
    async for block in response.content.iter_chunked(_BLOCK_BYTES):
        kept.append(block[max(start - position, 0) : None if end is None else end - position])
        position += len(block)
        if end is not None and position >= end:
            break
    return b"".join(kept)
