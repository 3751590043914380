"""MinIO, which enforces keys and policies."""

import json
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager

import s3fs

from tests.helpers import until
from tests.servers import free_port, started

_READ = ["s3:ListBucket", "s3:GetObject"]
_WRITE = [*_READ, "s3:PutObject", "s3:AbortMultipartUpload"]
RIGHTS = {"analyst": [*_WRITE, "s3:DeleteObject"], "reader": _READ, "hoarder": _WRITE}
RIGHTS["archivist"] = [*RIGHTS["analyst"], "s3:ListBucketVersions", "s3:DeleteObjectVersion"]


def secret_of(user):
    return f"dummy-secret-of-{user}"


class Minio:
    def __init__(self, home):
        self._home, self._port, self._process = home, free_port(), ExitStack()
        self.url = f"http://127.0.0.1:{self._port}"
        owner = {"key": "owner", "secret": secret_of("owner"), "endpoint_url": self.url}
        self.files = s3fs.S3FileSystem(**owner, use_listings_cache=False, skip_instance_cache=True)
        self._env = {
            "PATH": os.environ["PATH"],
            "HOME": str(home),
            "MINIO_ROOT_USER": "owner",
            "MINIO_ROOT_PASSWORD": secret_of("owner"),
            "MC_HOST_here": self.url.replace("//", f"//owner:{secret_of('owner')}@"),
        } | dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")

    def variables(self, user):
        keys = {"AWS_ACCESS_KEY_ID": user, "AWS_SECRET_ACCESS_KEY": secret_of(user)}
        return keys | {"AWS_ENDPOINT_URL": self.url, "AWS_EC2_METADATA_DISABLED": "true"}

    @contextmanager
    def running(self):
        with self._process:
            self.start()
            for user, actions in RIGHTS.items():
                statement = {"Effect": "Allow", "Action": actions, "Resource": ["arn:aws:s3:::*"]}
                (policy := self._home / f"{user}.json").write_text(
                    json.dumps({"Version": "2012-10-17", "Statement": [statement]})
                )
                assert self._admin("user", "add", "here", user, secret_of(user))
                assert self._admin("policy", "create", "here", user, policy)
                assert self._admin("policy", "attach", "here", user, "--user", user)
            yield self

    def start(self):
        command = "minio", "server", self._home / "data", "--address", f"127.0.0.1:{self._port}"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process.enter_context(started(*command, port=self._port, env=self._env, **quiet))
        until(lambda: time.sleep(0.2) or self._admin("user", "list", "here"))

    def kill(self):
        self._process.close()

    def _admin(self, *words):
        return not subprocess.run(
            ["mc", "admin", *words], env=self._env, capture_output=True
        ).returncode
