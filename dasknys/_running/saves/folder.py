"""A checkpoint: a folder of saves, with a note of the call that they belong to.

Its format is in docs/formats.md. Only files whose names start with "dasknys-" are ever touched.
"""

import contextlib
import errno
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from dasknys._errors import warn
from dasknys._graphs.saving import About, Save, Saved, Shelf

FORMAT_VERSION = 1
_NOTE, _LOCK, _STOP = "dasknys-checkpoint.json", "dasknys-lock", "dasknys-stop"
_USUAL_INTERVAL = 300.0
# By default, saves get at most this many bytes a second of a worker's disk, on average.
_BYTES_A_SECOND = 4e6
_DAMAGE = OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile


@dataclass(frozen=True)
class FolderShelf(Shelf):
    # It exists for as long as the call has the folder. Without it, a task that has outlived its
    # call, or that Dask runs again later, leaves the folder alone.
    owner: Path
    interval: float | None

    def period(self, nbytes: int) -> float:
        usual = max(_USUAL_INTERVAL, nbytes / _BYTES_A_SECOND)
        return usual if self.interval is None else self.interval

    def put(self, name: str, about: About, save: Save) -> bool:
        if not self.owner.exists():
            return False
        contents: dict[str, Any] = save | {"about": np.array(json.dumps(about))}
        with _written(self._file(name)) as file:
            np.savez(file, **contents)
        return True

    def drop(self, names: Sequence[str]) -> None:
        for name in names if self.owner.exists() else ():
            self._file(name).unlink(missing_ok=True)

    def is_stopping(self) -> bool:
        return self.owner.with_name(_STOP).exists() and self.owner.exists()

    def is_urgent(self) -> bool:
        return self.is_stopping()

    def _file(self, name: str) -> Path:
        return self.owner.with_name(f"dasknys-save-{name}.npz")


class Checkpoint:
    """One call's hold on a folder."""

    def __init__(self, folder: Path, interval: float | None) -> None:
        self.folder, self._interval = folder, interval
        self.owner = folder / f"dasknys-owner-{uuid.uuid4().hex}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / _LOCK).open("ab")
        except OSError as error:
            raise OSError(
                f"Cannot keep a checkpoint in {folder}: {error.strerror}. Name a folder that you "
                "can write in."
            ) from None
        if not _locked(self._lock):
            self._lock.close()
            raise FileExistsError(
                f"Another job is using the checkpoint {folder}. Wait for it, or name another."
            )

    def note(self) -> dict[str, Any] | None:
        """Return what an earlier run wrote of its call, if there was one."""
        path = self.folder / _NOTE
        if not path.exists() and not self._files("save-*.npz"):
            return None
        with _reading(path):
            note = dict(json.loads(path.read_text()))
            version = int(note["format_version"])
            found = {name: note[name] for name in ("call", "seed")}
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self.folder} has format version {version}, and this dasknys "
                f"reads up to {FORMAT_VERSION}. Upgrade it, or name another folder."
            )
        return found

    def claim(self, note: dict[str, Any]) -> None:
        for left_over in (*self._files("owner-*"), *self._files("*.partial"), *self._files("stop")):
            left_over.unlink(missing_ok=True)
        with _written(self.folder / _NOTE) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION} | note).encode())
        self.owner.touch()

    def shelf(self) -> FolderShelf:
        return FolderShelf(self.owner, self._interval)

    def listing(self) -> list[Saved]:
        found = []
        for path in self._files("save-*.npz"):
            # A task of the last attempt may only now be dropping it.
            with _reading(path), contextlib.suppress(FileNotFoundError), np.load(path) as contents:
                about = json.loads(contents["about"].item())
                found.append(
                    Saved(path.stem.removeprefix("dasknys-save-"), about, partial(_read, path))
                )
        return found

    def stopped(self) -> InterruptedError:
        return InterruptedError(
            f"Stopped, as {self.folder / _STOP} asks. The progress is saved: repeat the call."
        )

    def release(self, *, is_finished: bool, was_claimed: bool) -> None:
        """What has no saves is not worth keeping, and would only refuse a corrected call."""
        is_ours = self.owner.exists()
        self.owner.unlink(missing_ok=True)
        if is_ours and (is_finished or not self._files("save-*.npz")):
            # The note goes after the saves, which are of no use without it.
            for path in (*self._files("save-*"), *self._files("*")):
                path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                self.folder.rmdir()
        elif was_claimed and not is_ours:
            warn(
                f"Another job took over the checkpoint {self.folder}, or it was removed, so this "
                "call stopped saving. Give each job a folder of its own."
            )
        self._lock.close()

    def _files(self, pattern: str) -> list[Path]:
        return sorted(self.folder.glob(f"dasknys-{pattern}"))


def _locked(file: IO[bytes]) -> bool:
    """Where there are no locks, the later job takes the folder over."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return not isinstance(error, BlockingIOError)
    return True


def _read(path: Path) -> Save:
    with _reading(path), np.load(path) as contents:
        return {name: contents[name] for name in contents.files if name != "about"}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, TypeError, RuntimeError) as error:
        raise ValueError(
            f"The checkpoint {path.parent} is damaged or gone: {path.name} cannot be read "
            f"({error}). Remove the folder, to start from the beginning."
        ) from None


@contextlib.contextmanager
def _written(path: Path) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all."""
    staging = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with staging.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        staging.replace(path)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise OSError(
            f"Cannot write the checkpoint {path.parent}: {error.strerror or error}. What it had is "
            f"whole. {'Free some space' if is_full else 'Mend that'}, and repeat the call."
        ) from None
    finally:
        staging.unlink(missing_ok=True)
