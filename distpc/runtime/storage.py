"""Files and folders on any file system that fsspec knows."""

import logging
import os
import shutil
import typing
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import fsspec

from distpc.core.errors import ConfigError
from distpc.core.text import is_remote, without_credentials
from distpc.runtime import s3

# s3fs would read 50 MB ahead, also for a look at a file's first bytes.
_S3_OPTIONS = {"default_block_size": 8 << 20}


@contextmanager
def explained(place: str = "S3") -> Iterator[None]:
    """Turn S3's errors into our own."""
    try:
        yield
    except Exception as error:
        if ours := s3.explanation(error, place):
            raise ours from None
        raise


@dataclass(frozen=True)
class Location:
    """A file or folder that any worker can open."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def at(cls, where: str | Path, options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(where, str | os.PathLike):
            raise ConfigError(f"A path or a URL is needed here, not a {type(where).__name__}.")
        url = os.fspath(where)
        if is_remote(url):
            return cls(url.rstrip("/"), options or {})
        return cls(os.path.normpath(Path(url).expanduser().absolute()))

    def __str__(self) -> str:
        return without_credentials(self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options)

    @property
    def name(self) -> str:
        return str(self).replace("\\", "/").rpartition("/")[2]

    @property
    def fs(self) -> Any:
        if not is_remote(self.url):
            return fsspec.filesystem("file", auto_mkdir=True)
        # Other processes write here too, so a cached listing would go stale.
        options = {"use_listings_cache": False, **(_S3_OPTIONS if self._is_on_s3 else {})}
        logging.getLogger("asyncio").addFilter(s3.is_no_stray_report)  # once; a repeat is ignored
        try:
            return fsspec.core.url_to_fs(self.url, **options | dict(self.options))[0]
        except (ImportError, ValueError) as error:
            raise ConfigError(f"{self} cannot be opened: {error}.") from None

    @property
    def path(self) -> str:
        """Without the protocol, as the file system's listings spell it."""
        return str(fsspec.core.strip_protocol(self.url))

    @property
    def _is_on_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    def require_reachable(self) -> None:
        """s3fs answers "not there" to a missing bucket and to a refused key alike. This tells."""
        if self._is_on_s3:
            bucket, key, _ = self.fs.split_path(self.url)
            try:
                with explained(str(self)):
                    self.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
            except TypeError as error:
                raise ConfigError(f"data.storage_options: s3fs refused them ({error}).") from None

    def sibling(self, path: str) -> "Location":
        """Another path on the same file system, as its listings spell it."""
        remote = is_remote(self.url)
        return Location(self.fs.unstrip_protocol(path) if remote else path, self.options)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.url))

    def modified(self) -> float:
        """When the file was last written, in seconds since 1970."""
        return float(self.fs.modified(self.url).timestamp())

    def children(self) -> list["Location"]:
        """None for a file. fsspec's `isdir` would also say no when the storage is down."""
        try:
            with explained(str(self)):
                paths = self.fs.ls(self.url, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        itself = self.path  # a file, or the key that marks a folder on S3
        return [self.sibling(p) for p in sorted({p.rstrip("/") for p in paths} - {itself})]

    def open(self, mode: str = "rb", **options: Any) -> IO[bytes]:
        return typing.cast(IO[bytes], self.fs.open(self.url, mode, **options))

    def read(self) -> bytes:
        with explained(str(self)):
            return bytes(self.fs.cat_file(self.url))

    @contextmanager
    def writing(self, *, private: bool = False) -> Iterator[IO[bytes]]:
        """A file that appears whole or not at all. A `private` one, and a folder that is made for
        it, are their owner's alone."""
        if is_remote(self.url):  # object stores publish an upload when it is complete
            with explained(str(self)):
                stream: Any = self.open("wb")
                try:
                    yield stream
                except BaseException:
                    stream.discard()
                    stream.closed = True  # or its finaliser would upload what there is
                    raise
                stream.close()
            return
        draft = Path(self.url).with_name(f".{uuid.uuid4().hex}.part")
        draft.parent.mkdir(0o700 if private else 0o777, parents=True, exist_ok=True)
        try:
            draft.touch(0o600 if private else 0o666)
            with draft.open("wb") as stream:
                yield stream
            draft.replace(self.url)
        finally:
            draft.unlink(missing_ok=True)

    def write(self, content: str | bytes) -> None:
        with self.writing() as stream:
            stream.write(content.encode() if isinstance(content, str) else content)

    def create(self, content: str) -> None:
        """Write a file, or raise FileExistsError: of two that try at once, one succeeds."""
        if is_remote(self.url):
            try:
                self.fs.pipe_file(self.url, content.encode(), mode="create")
            except OSError as error:
                if s3.lost_a_race(error):
                    raise FileExistsError(str(self)) from None
                raise
        else:
            Path(self.url).parent.mkdir(parents=True, exist_ok=True)
            with Path(self.url).open("xb") as stream:
                stream.write(content.encode())

    def make_private(self) -> None:
        """Make a folder, or close one that is there, to all but its owner. On an object store, the
        bucket's policy decides."""
        if not is_remote(self.url):
            Path(self.url).mkdir(0o700, parents=True, exist_ok=True)
            with suppress(PermissionError):  # a Windows share has no modes
                Path(self.url).chmod(0o700)

    def remove(self, *, for_good: bool = False) -> None:
        """A file, or a folder with all that it holds; `for_good`, with the versions that a bucket
        keeps. fsspec's `rm` would read the path as a pattern, and does not say when S3 refuses."""
        if not is_remote(self.url):
            path = Path(self.url)
            with suppress(FileNotFoundError, NotADirectoryError):
                shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        elif self._is_on_s3:
            with explained(str(self)):
                if s3.delete(self.fs, self.fs.find(self.url), str(self)) and for_good:
                    s3.delete_versions(self.fs, self.path, str(self))
        else:
            for file in self.fs.find(self.url):
                self.fs.rm_file(file)

    def move_to(self, target: "Location") -> None:
        target.remove()
        if is_remote(self.url):
            top = self.path
            for path in self.fs.find(top):  # an object store has no folders to move
                self.fs.cp_file(path, target.url + path.removeprefix(top))
            self.remove()
        else:
            Path(self.url).replace(target.url)
