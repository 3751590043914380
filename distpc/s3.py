"""What S3's refusals mean. Its own messages are not repeated, as some quote the key."""

from distpc.errors import ClusterError, DataError, DistpcError

_BAD_KEY = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken")
_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role, for the workers too."


def explanation(error: BaseException | None, place: str = "S3") -> DistpcError | None:
    """Our own error for one that came from S3, or None for any other."""
    while error and not type(error).__module__.startswith(("botocore", "aiobotocore")):
        error = error.__cause__
    if error is None:
        return None
    kind, response = type(error).__name__, getattr(error, "response", None)
    details = response.get("Error", {}) if isinstance(response, dict) else {}
    code = details.get("Code", kind)
    if code in ("NoSuchKey", "404"):
        return None
    if code in ("NoSuchBucket", "InvalidBucketName", "ParamValidationError"):
        return DataError(f"{place}: there is no such bucket. Correct its name, or create it.")
    if "Credential" in kind or kind == "ProfileNotFound":
        return DataError(f"{place}: no credentials were found. {_KEYS}")
    if code in _BAD_KEY:
        return DataError(f"{place}: the key was refused ({code}). {_KEYS}")
    if code in ("AccessDenied", "AllAccessDisabled", "403"):
        return DataError(
            f"{place}: access is refused. The key or role needs to list and read the inputs, and "
            "to list, read, write and delete under --out."
        )
    return ClusterError(
        f"{place}: the storage failed, also when tried again ({code}). Check the network and "
        "AWS_ENDPOINT_URL; the same command resumes."
    )
