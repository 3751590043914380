"""The certificates without which nobody can run code on a cluster (docs/clusters.md, TLS)."""

import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import distributed

from distpc.config import Tls
from distpc.core.errors import ConfigError


def new_certificate() -> tuple[str, str]:
    """A self-signed one for a single run, and its key."""
    made = distributed.Security.temporary()
    return made.tls_client_cert, made.tls_client_key


def security(ca: str, cert: str, key: str) -> Any:
    """One certificate for every role. Each side demands the other's. Each is PEM, or its path."""
    roles, own = ("client", "scheduler", "worker"), {"cert": cert, "key": key}
    files = {f"tls_{role}_{part}": own[part] for role in roles for part in own}
    return distributed.Security(tls_ca_file=ca, require_encryption=True, **files)


def given_security(tls: Tls) -> Any:
    found = security(tls.ca_file, tls.cert, tls.key)
    try:
        found.get_connection_args("client")
    except (OSError, ssl.SSLError) as error:
        raise ConfigError(
            f"cluster.tls: {tls.ca_file}, {tls.cert} and {tls.key} must be PEM files, and the key "
            f"the certificate's own ({error.strerror})."
        ) from None
    return found


@contextmanager
def security_in_files(shared: str | Path) -> Iterator[Any]:
    """A new certificate for jobs on a queue, in a private folder within one that the nodes share.
    A job's script and environment would show it to other users."""
    with tempfile.TemporaryDirectory(
        prefix=".distpc-keys-", dir=shared, ignore_cleanup_errors=True
    ) as folder:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        for file, text in zip((cert, key), new_certificate(), strict=True):
            file.write_text(text)
        yield security(str(cert), str(cert), str(key))
