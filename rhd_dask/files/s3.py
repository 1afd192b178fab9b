"""An S3 file system that retries conflicts, and never reports a failure as "not found"."""

import asyncio
from typing import Any

import botocore.exceptions
import s3fs
from fsspec.asyn import sync_wrapper

from rhd_dask.files import faults

_LOST_CONNECTION = (botocore.exceptions.ConnectionError, botocore.exceptions.HTTPClientError)


class S3FileSystem(s3fs.S3FileSystem):
    """Adds retries for status 409. botocore itself retries lost connections and 5xx statuses."""

    async def _call_s3(self, method: str, *args: Any, **request: Any) -> Any:
        url = f"s3://{request.get('Bucket', '')}/{request.get('Key', request.get('Prefix', ''))}"
        pauses = iter(faults.RETRY_PAUSES)
        while True:
            try:
                return await super()._call_s3(method, *args, **request)
            except _LOST_CONNECTION as error:
                raise faults.connection_error(url, error) from None
            except OSError as error:
                status, code, message = _response_details(error)
                if status not in faults.TRANSIENT_STATUSES or code.startswith("Bucket"):
                    raise
                if status != 409 or (pause := next(pauses, None)) is None:
                    raise faults.http_status_error(url, status, f"{code}: {message}") from None
            await asyncio.sleep(pause)

    call_s3 = sync_wrapper(_call_s3)

    async def _isfile(self, path: str) -> bool:
        try:
            return (await self._info(path))["type"] == "file"
        except FileNotFoundError:
            return False


# Share the cache, so that ``s3fs.S3FileSystem.clear_instance_cache()`` clears our instances too,
# as it must after a change of credentials.
S3FileSystem._cache = s3fs.S3FileSystem._cache


def _response_details(error: OSError) -> tuple[int, str, str]:
    """The status, code and message of the HTTP response behind an error from s3fs."""
    response = getattr(error.__cause__, "response", None) or {}
    details = response.get("Error", {})
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, details.get("Code") or "", details.get("Message") or ""
