"""What S3's refusals mean. Its own messages are not repeated, as some quote the key."""

import logging
from typing import Any

from distpc.core.errors import ClusterError, DistpcError, StorageError

_BAD_KEY = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken")
_STALE_KEY = ("ExpiredToken", "TokenRefreshRequired", "CredentialRetrievalError")
_CLIENTS = ("botocore", "aiobotocore", "aiohttp.client_exceptions")
_BATCH = 1000
_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role, for the workers too."


def delete(fs: Any, paths: list[str], place: str) -> bool:
    """Exactly these objects of one bucket. Returns whether it still keeps their versions."""
    parts = [path.split("/", 1) for path in paths]
    refusal = StorageError(
        f"{place} could not be deleted. The key or role needs to delete under --out: a run keeps "
        "card numbers in .distpc-work there, and removes them when it ends. Allow that and repeat "
        "the command, or delete that folder yourself."
    )
    return bool(parts) and _delete(fs, parts[0][0], [{"Key": key} for _, key in parts], refusal)


def delete_versions(fs: Any, path: str, place: str) -> None:
    """All that a versioned bucket has kept of a file or a folder."""
    bucket, key = path.split("/", 1)
    refusal = StorageError(
        f"{place} is in a versioned bucket, which would keep the card numbers in a run's working "
        "files for ever. The key or role needs s3:ListBucketVersions and s3:DeleteObjectVersion "
        "under --out. Allow those, or use a bucket without versioning."
    )
    found, markers = [], dict[str, str]()
    while True:
        try:
            page = fs.call_s3("list_object_versions", Bucket=bucket, Prefix=key, **markers)
        except PermissionError:
            raise refusal from None
        found += [*page.get("Versions", ()), *page.get("DeleteMarkers", ())]
        if not page["IsTruncated"]:
            break
        markers = {name: page[f"Next{name}"] for name in ("KeyMarker", "VersionIdMarker")}
    own = (one for one in found if f"{one['Key']}/".startswith(f"{key}/"))
    _delete(fs, bucket, [{n: one[n] for n in ("Key", "VersionId")} for one in own], refusal)


def _delete(fs: Any, bucket: str, objects: list[dict[str, str]], refusal: StorageError) -> bool:
    """Returns whether any was only marked as deleted."""
    is_marked = False
    for start in range(0, len(objects), _BATCH):
        batch = {"Objects": objects[start : start + _BATCH]}
        try:
            answer = fs.call_s3("delete_objects", Bucket=bucket, Delete=batch)
        except PermissionError:
            raise refusal from None
        if answer.get("Errors"):  # S3 answers a batch with success, and lists its refusals
            raise refusal
        is_marked |= any(one.get("DeleteMarker") for one in answer.get("Deleted", ()))
    return is_marked


def is_no_stray_report(record: logging.LogRecord) -> bool:
    """A filter for asyncio's log. When a connection breaks in an upload, aiohttp leaves a traceback
    there, besides the error that the caller gets and tries again on."""
    return not (record.exc_info and _code(record.exc_info[1]))


def lost_a_race(error: BaseException) -> bool:
    """Whether a write was refused because the object is there, or is being written."""
    return _code(error) in ("PreconditionFailed", "412", "ConditionalRequestConflict")


def _code(error: BaseException | None) -> str | None:
    """S3's name for an error, or its client's; None if it came from neither."""
    while error and not type(error).__module__.startswith(_CLIENTS):
        error = error.__cause__
    if error is None:
        return None
    response = getattr(error, "response", None)
    details = response.get("Error", {}) if isinstance(response, dict) else {}
    return str(details.get("Code", type(error).__name__))


def explanation(error: BaseException, place: str = "S3") -> DistpcError | None:
    """Our own error for one that came from S3, or None for any other."""
    if (code := _code(error)) is None or code in ("NoSuchKey", "404"):
        return None
    if code in ("NoSuchBucket", "InvalidBucketName", "ParamValidationError"):
        return StorageError(f"{place}: there is no such bucket. Correct its name, or create it.")
    if code in _STALE_KEY:  # the next try gets a new one, so it must not exit as for bad input
        return ClusterError(
            f"{place}: the credentials have expired, or could not be renewed ({code}). With new "
            "ones, the same command resumes."
        )
    if "Credential" in code or code == "ProfileNotFound":
        return StorageError(f"{place}: no credentials were found. {_KEYS}")
    if code in _BAD_KEY:
        return StorageError(f"{place}: the key was refused ({code}). {_KEYS}")
    if code in ("AccessDenied", "AllAccessDisabled", "403"):
        return StorageError(
            f"{place}: access is refused. The key or role needs to list and read the inputs, and "
            "to list, read, write and delete under --out."
        )
    return ClusterError(
        f"{place}: the storage failed, also when tried again ({code}). Check the network and "
        "AWS_ENDPOINT_URL; the same command resumes."
    )
