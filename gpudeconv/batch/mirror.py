"""Stand a local folder in for object stores, so that a URL gets all that a file gets. The stores are fsspec's.

Each URL has one local path in the mirror. While the jobs are planned, a remote file is there as an empty stand-in
with its size and time. Afterwards it is there only while it is needed.
"""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from .. import io
from ..errors import UsageError
from ..io import stored_records
from ..io.arrays import require_room
from ..io.atomic import PARTIAL_PREFIX, OutputAppearedError, remove
from ..io.picture import FileError
from ..io.sidecars import sidecar_names
from ..io.urls import is_remote, local_name, without_secrets
from .records import Disk

_TRANSFERS = 8  # at once
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "oss", "memory"}  # in which an upload appears whole by itself
_WEB = "http", "https"  # which list no folders
_PATTERN_MARK = re.compile(r"[*?\[]")


class _Listed(NamedTuple):
    """A remote input."""

    size: int
    modified_ns: int


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Each store raises errors of its own, such as for missing credentials."""
    try:
        yield
    except (OSError, FileError, UsageError):
        raise
    except Exception as error:
        raise OSError(f"the store cannot be used: {error}") from error


class Mirror(Disk):
    """Local paths for URLs. It leaves every other path to the disk, so a run without URLs never makes its folder."""

    def __init__(self) -> None:
        self._servers: list[str] = []  # the start of each URL, up to its path. Its number names its folder
        self._queries: dict[Path, str] = {}
        self._listed: dict[Path, _Listed] = {}

    def __enter__(self) -> "Mirror":
        return self

    def __exit__(self, *_: object) -> None:
        if self._servers:
            shutil.rmtree(self._root, ignore_errors=True)

    @cached_property
    def _root(self) -> Path:
        return Path(tempfile.mkdtemp(prefix="gpudeconv-")).resolve()

    # Names

    def name_for(self, text: str) -> str:
        """The local name for a user's text, which may be a URL. It keeps a final slash."""
        if not is_remote(text):
            return local_name(text)
        scheme, _, rest = text.partition("://")
        rest, mark, query = rest.partition("?") if scheme.lower() in _WEB else (rest, "", "")
        host, _, key = rest.partition("/")
        if "::" in scheme or ".." in key.split("/"):
            raise UsageError(f"{without_secrets(text)} is chained, or holds '..'; give the plain URL")
        server = f"{scheme.lower()}://{host}"
        if server not in self._servers:
            _opened(server)
            self._servers.append(server)
        path = self._root.joinpath(str(self._servers.index(server)), *key.split("/"))
        self._queries[path] = mark + query
        return f"{path}{os.sep}" if rest.endswith("/") or not key else str(path)

    def is_mirrored(self, path: Path) -> bool:
        return bool(self._servers) and path.is_relative_to(self._root)

    def with_urls(self, text: str) -> str:
        """A message, with the URL in place of each path in the mirror."""
        for number, server in reversed(list(enumerate(self._servers))):
            text = text.replace(str(self._root / str(number)), without_secrets(server))
        return text

    def _located(self, path: Path) -> tuple[Any, str]:
        """The store of a path in the mirror, and its name there."""
        number, *parts = path.relative_to(self._root).parts
        return _opened("/".join([self._servers[int(number)], *parts]) + self._queries.get(path, ""))

    # Planning

    @contextmanager
    def standing_in(self, inputs: Iterable[str]) -> Iterator[None]:
        """Make a stand-in for each remote file that some local names cover, for as long as the block lasts."""
        before = set(self._listed)
        for path in filter(self.is_mirrored, map(Path, inputs)):
            self._list_input(path)
        yield
        for path in self._listed.keys() - before:
            remove(path)

    def _list_input(self, path: Path) -> None:
        """List a file with those that belong to it, or a folder, or the fixed start of a pattern."""
        fixed = path
        while _PATTERN_MARK.search(str(fixed.relative_to(self._root))):
            fixed = fixed.parent
        try:
            self._stand_in_for(fixed)
            if fixed.is_file() and not self._queries.get(fixed):
                self._stand_in_for_others(fixed)
        except Exception as error:  # each store raises errors of its own
            cause = "nothing is there" if isinstance(error, FileNotFoundError) else error
            raise UsageError(f"cannot read {path}: {cause}") from error

    def _stand_in_for_others(self, path: Path) -> None:
        """List the files that one names, which may name more, and the sidecars of them all."""
        tried = {path}
        while others := {name for each in self.set_of(path) for name in (each, *sidecar_names(each))} - tried:
            tried |= others
            for other in others:
                with suppress(FileNotFoundError, PermissionError):
                    self._stand_in_for(other)

    def set_of(self, path: Path) -> list[Path]:
        """`io.files_of_set`. A remote file may not name one on this machine, or in another store."""
        members = io.files_of_set(path)
        for member in members if self.is_mirrored(path) else ():
            if not member.is_relative_to(self._root / path.relative_to(self._root).parts[0]):
                raise FileError(f"it refers to {member}, which is not in its store")
        return members

    def _stand_in_for(self, start: Path) -> None:
        for path, listed in self._list(start).items():
            if path in self._listed:
                continue
            self._listed[path] = listed
            path.parent.mkdir(parents=True, exist_ok=True)
            if io.may_name_others(path):
                self._copy_names_of_others(path)
            with path.open("ab") as file:
                file.truncate(max(listed.size, file.tell()))
            os.utime(path, ns=(listed.modified_ns,) * 2)

    def _copy_names_of_others(self, path: Path) -> None:
        """Give a stand-in the part of its file that names the other files of its image."""
        import tifffile

        store, name = self._located(path)
        if io.format_of(path) != "tiff":
            return store.get_file(name, str(path))
        with suppress(Exception), store.open(name) as file, tifffile.TiffFile(file, name=path.name) as remote:
            description = remote.pages.first.description.encode()
            tifffile.imwrite(path, shape=(1, 1), dtype="u1", description=description, metadata=None, ome=False)

    def _list(self, start: Path) -> dict[Path, _Listed]:
        """The file of that path, or all that are under it."""
        store, name = self._located(start)
        store.invalidate_cache()
        if _protocols(store) & set(_WEB):
            info = store.info(name)
            date = info.get("Last-Modified")
            return {
                start: _Listed(info["size"] or 0, int(1e9 * parsedate_to_datetime(date).timestamp()) if date else 0)
            }
        listed = {}
        for key, info in store.find(name, detail=True).items():
            parts = key.removeprefix(name).split("/")
            if info["type"] == "file" and not key.endswith("/") and ".." not in parts:
                listed[start.joinpath(*parts)] = _Listed(info["size"], _modified_ns(store, key, info))
        if not listed:
            raise FileNotFoundError(name)
        return listed

    # What is there

    @_as_os_errors()
    def is_taken(self, path: Path) -> bool:
        if not self.is_mirrored(path):
            return super().is_taken(path)
        store, name = self._located(path)
        store.invalidate_cache()
        if io.format_of(path) == "zarr":  # chunks without their description are what a killed upload left
            return any(store.exists(f"{name}/{member}") for member in stored_records.ZARR_METADATA)
        return bool(store.exists(name))

    def record_in(self, path: Path) -> str | None:
        if not self.is_mirrored(path):
            return super().record_in(path)
        kind = io.format_of(path)
        store, name = self._located(path)
        for member in [f"/{file}" for file in stored_records.ZARR_METADATA[:2]] if kind == "zarr" else [""]:
            with suppress(Exception), store.open(name + member, block_size=1 << 18) as file:
                return self.readable(stored_records.record_in(file, kind))
        return None

    # Transfers

    def size_of(self, paths: Iterable[Path]) -> int:
        """The bytes that `holding` some inputs would fetch."""
        return sum(self._listed[path].size for path in self._files_for(paths))

    def _files_for(self, inputs: Iterable[Path]) -> list[Path]:
        files: list[Path] = []
        for path in map(Path, map(os.path.normpath, filter(self.is_mirrored, inputs))):
            if io.format_of(path) == "zarr":
                files += [other for other in self._listed if other.is_relative_to(path)]
            else:
                files += [other for other in (path, *sidecar_names(path)) if other in self._listed]
        return list(dict.fromkeys(files))

    def fetched(self, text: str) -> str:
        """The local name of an input that stays for the whole run, such as a PSF."""
        name = self.name_for(text)
        if self.is_mirrored(Path(name)):
            with self.standing_in([name]):
                members = self.set_of(Path(name))
            self.fetch(members)
        return name

    @_as_os_errors()
    def fetch(self, inputs: Iterable[Path]) -> list[Path]:
        """Download what is missing of some inputs that were listed, and return what that was."""
        missing = [path for path in self._files_for(inputs) if not path.exists()]
        if missing:
            require_room(self._root, sum(self._listed[path].size for path in missing))
            with ThreadPoolExecutor(_TRANSFERS) as pool:
                try:
                    list(pool.map(self._download, missing))
                except BaseException:
                    pool.shutdown(cancel_futures=True)
                    self.discard(missing)
                    raise
        return missing

    def _download(self, path: Path) -> None:
        store, name = self._located(path)
        listed = self._listed[path]
        path.parent.mkdir(parents=True, exist_ok=True)
        store.get_file(name, str(path))
        if listed.size and path.stat().st_size != listed.size:
            raise OSError("it changed during the run; run again once it is complete")
        os.utime(path, ns=(listed.modified_ns,) * 2)

    def discard(self, paths: Iterable[Path]) -> None:
        """Delete the local copies of some remote files."""
        for path in filter(self.is_mirrored, paths):
            remove(path)

    @contextmanager
    def holding(self, inputs: Iterable[Path], output: Path | None = None) -> Iterator[None]:
        """Have some inputs that were listed, and an output, on the disk for as long as the block lasts."""
        wanted = list(inputs)
        if output and self.is_mirrored(output):
            self._listed |= self._list(output)
            wanted.append(output)
        fetched = self.fetch(wanted)
        try:
            yield
        finally:
            self.discard(fetched)

    @_as_os_errors()
    def upload(self, path: Path, may_replace: bool) -> None:
        """Send a file or a Zarr store, so that it appears whole or not at all. A store's description goes last."""
        if not may_replace and self.is_taken(path):
            raise OutputAppearedError(path)
        if not path.is_dir():
            return self._put(path, may_replace)
        self.delete(path)
        descriptions = [path / name for name in stored_records.ZARR_METADATA if (path / name).exists()]
        with ThreadPoolExecutor(_TRANSFERS) as pool:
            list(pool.map(self._put, set(filter(Path.is_file, path.rglob("*"))) - set(descriptions)))
        for description in sorted(descriptions, key=lambda file: file.name in stored_records.ZARR_METADATA[:2]):
            self._put(description)

    def _put(self, path: Path, may_replace: bool = True) -> None:
        store, name = self._located(path)
        if _protocols(store) & _OBJECT_STORES:
            try:
                return store.put_file(str(path), name, mode="overwrite" if may_replace else "create")
            except FileExistsError:
                raise OutputAppearedError(path) from None
        folder, _, _ = name.rpartition("/")
        hidden = f"{folder}/{PARTIAL_PREFIX}{uuid.uuid4().hex}"
        store.makedirs(folder, exist_ok=True)
        store.put_file(str(path), hidden)
        store.mv(hidden, name)

    @_as_os_errors()
    def delete(self, path: Path) -> None:
        """Delete a remote file, or a Zarr store and first of all its description, if it is there."""
        store, name = self._located(path)
        is_store = io.format_of(path) == "zarr"
        for member in [f"/{file}" for file in stored_records.ZARR_METADATA] if is_store else [""]:
            with suppress(FileNotFoundError):
                store.rm_file(name + member)
        if is_store and (chunks := store.find(name)):
            store.rm(chunks)


def _opened(url: str) -> tuple[Any, str]:
    try:
        from fsspec.core import url_to_fs

        return url_to_fs(url)
    except ImportError as error:
        raise UsageError(f"{without_secrets(url)} needs a package: pip install 'gpudeconv[cloud]' ({error})") from None
    except ValueError as error:
        raise UsageError(f"{without_secrets(url)} is of no known kind of store: {error}") from None


def _protocols(store: Any) -> set[str]:
    return {store.protocol} if isinstance(store.protocol, str) else set(store.protocol)


def _modified_ns(store: Any, name: str, info: dict[str, Any]) -> int:
    """In whole seconds, since a listing and a single file's header may differ in the rest. 0 if it is not known."""
    try:
        return 10**9 * int((info.get("LastModified") or store.modified(name)).timestamp())
    except NotImplementedError:
        return 0
