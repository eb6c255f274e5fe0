"""Numba's disk cache, made to notice a change in any of the kernels' source.

Numba stamps a kernel with the time of its own file. It would keep running an old copy of a helper
from another file, and would compile again after a reinstall that changed nothing.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target


def source_files() -> list[Path]:
    """Return every file whose contents can end up in compiled code."""
    folder = Path(__file__).parent
    return [*sorted(folder.glob("*.py")), folder.parent / "base" / "arrays.py"]


@functools.cache
def _source_digest() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in source_files())).hexdigest()


class KernelCache(FunctionCache):
    """One kernel's compiled copies. Raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The digest is in the name as well, since reading another release's index would import
        # that release's named tuples, which may be gone.
        name = f"{self._impl.filename_base}.{_source_digest()[:12]}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, _source_digest())

    def is_filled(self) -> bool:
        """Say whether there is a copy for this source, Numba, Python and processor."""
        processor = cpu_target.target_context.codegen().magic_tuple()
        return any(
            made_for == processor and Path(self._cache_path, file).is_file()
            for (_, made_for, _), file in self._cache_file._load_index().items()
        )

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store a new copy, and delete those that were compiled from other source."""
        try:
            super().save_overload(sig, data)
            function = self._impl.filename_base.partition("-")[0]
            for file in Path(self._cache_path).glob(f"{function}-*.nb[ic]"):
                if _source_digest()[:12] not in file.name:
                    file.unlink()
        except OSError:
            pass  # A full disk costs the next start its time, and must not cost this step.
