"""The kernels' disk cache, built from private parts of Numba's own.

Numba's own stamps a kernel with its file alone, and so would keep running an old copy of a helper
from another file. It also ignores a folder that it cannot write to, and raises on a damaged file.
Here any failure to read or write costs a compilation, and nothing more.
"""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_KERNELS = Path(__file__).parents[1]


def source_files() -> list[Path]:
    """Return every file whose contents can end up in compiled code."""
    return sorted(_KERNELS.rglob("*.py"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


@functools.cache
def _source_digest() -> str:
    return _digest(b"".join(file.read_bytes() for file in source_files()))


@functools.cache
def _target_digest() -> str:
    """Stand for all that decides the machine code, apart from the source."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return _digest(repr((processor, python, numba.__version__, numba.config.BOUNDSCHECK)).encode())


class Folders(NamedTuple):
    """Where copies are looked for, and where new ones go."""

    read: list[Path]
    write: Path | None


@functools.cache
def folders() -> Folders:
    """Write to the first of Numba's three places that allows it; read the read-only ones too."""
    # A frozen program may be unpacked to a new folder at each start, and removed after it.
    is_frozen, beside = hasattr(sys, "frozen"), _KERNELS / "__pycache__"
    install = os.fsencode(sys.executable if is_frozen else _KERNELS)
    own = f"kernels_{hashlib.sha1(install, usedforsecurity=False).hexdigest()}"
    chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
    users = Path(AppDirs("numba", appauthor=False).user_cache_dir, own)

    def can_keep(folder: Path) -> bool:
        return not (is_frozen and folder == beside) and _is_writable(folder)

    places = [*chosen, beside, users]
    write = next(filter(can_keep, places), None)
    return Folders(
        [p for p in places if p == write or (os.path.isdir(p) and not can_keep(p))], write
    )


def _is_writable(folder: Path) -> bool:
    trial = folder / uuid.uuid4().hex
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


def attach(compiled: Any, before_compiling: Callable[[], None]) -> None:
    """Give a kernel its `disk_cache`. Raises if this Numba keeps a function's cache otherwise."""
    if not isinstance(compiled._cache, NullCache):
        raise TypeError("Numba's dispatcher has a cache of an unknown kind")
    compiled._cache = compiled.disk_cache = KernelCache(compiled.py_func, before_compiling)


class KernelCache(NullCache):
    """One kernel's compiled copies. Numba calls `load_overload` and `save_overload`."""

    def __init__(self, function: Any, before_compiling: Callable[[], None]) -> None:
        # The digests are in the name, since reading another release's index would import that
        # release's named tuples, which may be gone; and machines that share a disk never collide.
        module = function.__module__.removeprefix(f"{__package__}.")
        name = f"{module}.{function.__name__}-{function.__code__.co_firstlineno}"
        self._name = f"{name}.{_source_digest()}.{_target_digest()}"
        self._function, self._before_compiling = function, before_compiling

    @property
    def cache_path(self) -> Path | None:
        """The folder for new copies, if there is one."""
        return folders().write

    def has_index(self) -> bool:
        """Say whether a copy was ever stored for this source, Numba, Python and processor."""
        return any(os.path.exists(folder / f"{self._name}.nbi") for folder in folders().read)

    def is_filled(self) -> bool:
        """Say whether there is a sound copy for this source, Numba, Python and processor."""
        for folder in folders().read:
            with contextlib.suppress(Exception):
                index = self._index(folder)
                if any(index.load(key) for key in index._load_index()):
                    return True
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the copy for these argument types, or None to have it compiled."""
        for folder in folders().read:
            with contextlib.suppress(Exception):
                key = self._key(sig)
                # Two processes that save at once may give one file to two keys.
                if (stored := self._index(folder).load(key)) and stored[0] == key:
                    target_context.refresh()
                    return CompileResult._rebuild(target_context, *stored[1])
        self._before_compiling()
        return None

    def save_overload(self, sig: Any, result: Any) -> None:
        """Store a new copy, and delete those that were compiled from other source."""
        with contextlib.suppress(Exception):
            # Dynamic globals are addresses, which hold in this process alone.
            if (folder := folders().write) is None or result.library.has_dynamic_globals:
                return
            folder.mkdir(parents=True, exist_ok=True)
            index, key = self._index(folder), self._key(sig)
            try:
                index._load_index()
            except Exception:
                index.flush()
            index.save(key, (key, result._reduce()))
            for file in folder.glob("*.nb[ic]"):
                if _source_digest() not in file.name:
                    file.unlink()

    def _index(self, folder: Path) -> Any:
        return IndexDataCacheFile(str(folder), self._name, _source_digest())

    def _key(self, sig: Any) -> tuple[Any, str]:
        """Tell apart the argument types, and kernels that one factory made from other values."""
        enclosed = [cell.cell_contents for cell in self._function.__closure__ or ()]
        return sig, _digest(dumps(enclosed)) if enclosed else ""
