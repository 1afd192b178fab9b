"""An HTTP file system that returns exactly the bytes requested, or reports the server's error.

fsspec's own accepts a whole file in reply to a range request, treats every error as "not found",
and never retries.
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

MAX_SKIPPED_BYTES = 2**26
"""Without range support, a read downloads and discards at most this much before its start."""
_TIMEOUT_SECONDS = 30
_LONGEST_PAUSE = 30.0  # whatever Retry-After asks for
_BLOCK_BYTES = 2**20


async def _client(**options: Any) -> aiohttp.ClientSession:
    limits = aiohttp.ClientTimeout(sock_connect=_TIMEOUT_SECONDS, sock_read=_TIMEOUT_SECONDS)
    return aiohttp.ClientSession(**{"timeout": limits, **options})


async def _with_retries(url: str, request: Callable[[], Awaitable[T]]) -> T:
    """Make a request, retry it on transient errors, and translate the final error."""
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
            if pause is None or error.status not in faults.TRANSIENT_STATUSES:
                raise faults.http_status_error(url, error.status, error.message)
            asked = error.headers.get("Retry-After", "") if error.headers else ""
            pause = min(max(pause, float(asked)), _LONGEST_PAUSE) if asked.isdecimal() else pause
        elif isinstance(error, aiohttp.InvalidURL | aiohttp.ClientSSLError):
            raise AccessRefused(f"{url} cannot be reached: {error}. Check the URL.")
        elif pause is None:
            raise faults.connection_error(url, error)
        await asyncio.sleep(pause)


class WebFileSystem(HTTPFileSystem):
    """HTTP and HTTPS. Only the answers 404 and 410 mean that a file does not exist."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **{"get_client": _client, **options})
        self._urls_without_ranges: set[str] = set()

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        return await _with_retries(url, lambda: HTTPFileSystem._info(self, url, **options))

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> Any:
        return await _with_retries(
            url, lambda: HTTPFileSystem._ls_real(self, url, detail, **options)
        )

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
            return await _with_retries(url, lambda: self._get_whole(url))
        if min(start or 0, end or 0) < 0:
            start, end, _step = slice(start, end).indices(await self._known_size(url))
        if end is not None and end <= (start or 0):
            return b""
        return await _with_retries(url, lambda: self._get_range(url, start or 0, end))

    async def _known_size(self, url: str) -> int:
        if (size := (await self._info(url))["size"]) is None:
            raise faults.no_ranges_error(url)
        return size

    async def _get_whole(self, url: str) -> bytes:
        async with await self._get_response(url, {}) as response:
            _require_content(url, response, (200, 203))
            return await response.read()

    async def _get_range(self, url: str, start: int, end: int | None) -> bytes:
        asked = f"bytes={start}-{'' if end is None else end - 1}"
        headers = {"Range": asked, "Accept-Encoding": "identity"}
        async with await self._get_response(url, headers) as response:
            if response.status == 416:
                return b""
            _require_content(url, response, (200, 203, 206))
            if response.status != 206 and "Content-Range" not in response.headers:
                self._urls_without_ranges.add(url)
                return await _slice_full_response(url, response, start, end)
            content = await response.read()
            sent = response.headers.get("Content-Range", "")
        if match := re.fullmatch(r"bytes[ =](\d+)-(\d+)/(\d+|\*)", sent.strip()):
            first, stop = int(match[1]), int(match[2]) + 1
            if first <= start < stop and len(content) == stop - first:
                content = content[start - first : None if end is None else end - first]
                ends_file = match[3] == "*" or stop >= int(match[3])
                if ends_file or (end is not None and stop >= end):
                    return content
                return content + await self._get_range(url, stop, end)  # a server may cap a range
        raise AccessRefused(
            f"{url} cannot be read: asked for the range {asked}, the server sends "
            f"{len(content):,} bytes as {sent!r}. Download the file."
        )

    async def _cat_ranges(
        self, paths: list[str], starts: list[int], ends: list[int], **options: Any
    ) -> list[Any]:
        """Read several ranges. Without range support, those of one file share one request."""
        if len(paths) < 2 or len(set(paths)) > 1:
            return await super()._cat_ranges(paths, starts, ends, **options)
        first = await self._cat_file(paths[0], starts[0], ends[0])
        if paths[0] not in self._urls_without_ranges:
            return [first, *await super()._cat_ranges(paths[1:], starts[1:], ends[1:], **options)]
        low = min(starts)
        span = await self._cat_file(paths[0], low, max(ends))
        return [span[start - low : end - low] for start, end in zip(starts, ends, strict=True)]

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        if mode != "rb":
            raise AccessRefused(f"{path} is on a web server, and cannot be written.")
        if (size := self.size(path)) is None:
            return sync(self.loop, _with_retries, path, lambda: self._download(path))
        return _WebFile(self, path, size=size)

    async def _download(self, url: str) -> IO[bytes]:
        """Download a file of unknown size, such as one generated on request, to a temp file."""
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
        return faults.require_full_range(
            self.path, self.fs.cat_file(self.path, start, end), end - start
        )


def _require_content(url: str, response: aiohttp.ClientResponse, good: tuple[int, ...]) -> None:
    response.raise_for_status()
    if response.status not in good:  # such as 202 while a tape is fetched, or 204
        raise faults.http_status_error(url, response.status, response.reason or "")


async def _slice_full_response(
    url: str, response: aiohttp.ClientResponse, start: int, end: int | None
) -> bytes:
    """Extract a range from a response that holds the whole file."""
    if start > MAX_SKIPPED_BYTES:
        raise faults.no_ranges_error(url)
    kept, position = [], 0
    async for block in response.content.iter_chunked(_BLOCK_BYTES):
        kept.append(block[max(start - position, 0) : None if end is None else end - position])
        position += len(block)
        if end is not None and position >= end:
            break
    return b"".join(kept)
