"""Objects on S3: conflicts are tried again, and a fault is never taken for "not found"."""

import asyncio
from typing import Any

import botocore.exceptions
import s3fs
from fsspec.asyn import sync_wrapper

from rhd_dask.files import faults

_LOST_CONNECTION = (botocore.exceptions.ConnectionError, botocore.exceptions.HTTPClientError)


class S3FileSystem(s3fs.S3FileSystem):
    """botocore itself retries a lost connection and the answers from 500 up, but not 409."""

    async def _call_s3(self, method: str, *args: Any, **request: Any) -> Any:
        url = f"s3://{request.get('Bucket', '')}/{request.get('Key', request.get('Prefix', ''))}"
        pauses = iter(faults.RETRY_PAUSES)
        while True:
            try:
                return await super()._call_s3(method, *args, **request)
            except _LOST_CONNECTION as error:
                raise faults.unanswered(url, error) from None
            except OSError as error:
                status, code, message = _answer(error)
                if status not in faults.PASSING_STATUSES or code.startswith("Bucket"):
                    raise
                if status != 409 or (pause := next(pauses, None)) is None:
                    raise faults.answered(url, status, f"{code}: {message}") from None
            await asyncio.sleep(pause)

    call_s3 = sync_wrapper(_call_s3)

    async def _isfile(self, path: str) -> bool:
        try:
            return (await self._info(path))["type"] == "file"
        except FileNotFoundError:
            return False


# So ``s3fs.S3FileSystem.clear_instance_cache()``, after a change of credentials, reaches ours.
S3FileSystem._cache = s3fs.S3FileSystem._cache


def _answer(error: OSError) -> tuple[int, str, str]:
    """The status, code and message of the answer that s3fs made an error of."""
    response = getattr(error.__cause__, "response", None) or {}
    told = response.get("Error", {})
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, told.get("Code") or "", told.get("Message") or ""
