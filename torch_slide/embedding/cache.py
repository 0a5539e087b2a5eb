"""Embeddings on disk: one SQLite file, from the digest of an encoder and an item to its vector."""

import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import OptionError

VARIABLE, LIMIT_VARIABLE = "TORCH_SLIDE_CACHE", "TORCH_SLIDE_CACHE_GB"
LIMIT_GB = 4
_SECONDS_TO_WAIT = 60  # for another process to finish its write
# A power cut can damage a file that is not synced, but checksums notice that, and syncing would
# cost 25 ms a batch.
_SCHEMA = """
PRAGMA auto_vacuum = FULL;
PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, used REAL, checksum INT, vector BLOB);
"""


def cache_folder(cache: bool | str | os.PathLike[str] = True) -> Path | None:
    """The folder for `embed`'s argument `cache`, or None for no cache."""
    if isinstance(cache, str | os.PathLike):
        return Path(cache).expanduser()
    chosen = os.environ.get(VARIABLE)
    if not cache or chosen == "off":
        return None
    from platformdirs import user_cache_path

    return Path(chosen).expanduser() if chosen else user_cache_path("torch-slide") / "embeddings"


class Cache:
    """One encoder's vectors. Past the size limit, the least recently used of any encoder go.

    A damaged file is removed. After any other fault the work goes on without the cache, and
    `warnings` says why.
    """

    def __init__(self, folder: Path | None, fingerprint: bytes) -> None:
        self.warnings: list[str] = []
        self._prefix = fingerprint[:16]
        self._database: sqlite3.Connection | None = None
        if folder is None:
            return
        self._path, self._limit = folder / "embeddings.sqlite", _limit_in_bytes()
        with self._tolerating_faults():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # embeddings reveal their texts
            self._database = sqlite3.connect(self._path, timeout=_SECONDS_TO_WAIT)
            self._database.executescript(_SCHEMA)

    def get(self, keys: Iterable[bytes]) -> dict[bytes, NDArray[np.float32]]:
        """The sound vectors that are stored under any of `keys`."""
        found = {}
        if (database := self._database) is not None:
            query = "SELECT checksum, CAST(vector AS BLOB) FROM vectors WHERE key = ?"
            with self._tolerating_faults(), database:
                for key in keys:
                    row = database.execute(query, [self._prefix + key]).fetchone()
                    if row and row[0] == zlib.crc32(key + (row[1] or b"")):
                        found[key] = np.frombuffer(row[1], "<f4")
                uses = ((time.time(), self._prefix + key) for key in found)
                database.executemany("UPDATE vectors SET used = ? WHERE key = ?", uses)
        return found

    def put(self, vectors: Mapping[bytes, NDArray[np.float32]]) -> None:
        """Store all of the vectors or none, so that an interrupted run leaves the file sound."""
        if (database := self._database) is not None:
            blobs = ((key, vector.astype("<f4").tobytes()) for key, vector in vectors.items())
            rows = ((self._prefix + k, time.time(), zlib.crc32(k + v), v) for k, v in blobs)
            with self._tolerating_faults(), database:
                database.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?, ?, ?)", rows)
                self._evict(database)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _evict(self, database: sqlite3.Connection) -> None:
        """Make a tenth of the limit free at once, since finding the oldest rows reads them all."""
        (size,) = database.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
        if size > self._limit:
            (count,) = database.execute("SELECT count(*) FROM vectors").fetchone()
            oldest = "SELECT rowid FROM vectors ORDER BY used LIMIT ?"
            surplus = count - int(count * 0.9 * self._limit / size)
            database.execute(f"DELETE FROM vectors WHERE rowid IN ({oldest})", [surplus])

    @contextmanager
    def _tolerating_faults(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            self.close()
            code = getattr(error, "sqlite_errorcode", None)
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                with suppress(OSError):
                    return self._path.unlink()
            self.warnings.append(
                f"cannot use the cache of embeddings, {self._path} ({error}), so they will be "
                f"computed again next time; set {VARIABLE} to another folder"
            )


def _limit_in_bytes() -> float:
    given = os.environ.get(LIMIT_VARIABLE) or LIMIT_GB
    with suppress(ValueError):
        if float(given) > 0:
            return float(given) * 1e9
    raise OptionError(f"{LIMIT_VARIABLE} must be a number of gigabytes above 0, not {given!r}")
