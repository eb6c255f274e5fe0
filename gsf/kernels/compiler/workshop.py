"""Compiling on spare cores, in worker processes that fill the disk cache.

Orders are files in a temporary folder, so the user's program gets no thread. Whoever renames one
has taken it, and deletes it when it is done. A worker only ever saves time: whatever it fails to
do, the program does itself. It leaves when it has been idle for a while, or the program has ended.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import numba

from gsf.kernels.compiler.interpreter import lines_in, parts_of
from gsf.kernels.compiler.jit import is_cached_on_disk

_MOST_WORKERS = 3  # Each takes 300 MB, and compiles again the helpers that it shares with others.
_POLL, _IDLE = 0.02, 5.0  # s
_OPEN = ".open"


class Order(NamedTuple):
    """A kernel, and the types of its arguments."""

    kernel: Any
    types: tuple[Any, ...]

    @property
    def name(self) -> str:
        """The kernel's module and name, which no other has."""
        return f"{self.kernel.py_func.__module__}-{self.kernel.py_func.__name__}"

    def fill(self) -> None:
        """Compile the kernel, or load it if it is in the cache by now."""
        self.kernel.compile(self.types)


def spare_cores() -> int:
    """Return how many workers may be started."""
    # In a frozen or embedding program, sys.executable would start that program again.
    if hasattr(sys, "frozen") or not Path(sys.executable or "").name.lower().startswith("python"):
        return 0
    # One of a pool of processes must leave the other cores to the others.
    if (pools := sys.modules.get("multiprocessing")) and pools.parent_process() is not None:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):  # A container may have a quota.
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, round(quota / period))
    return max(min((cores or 1) - 1, _MOST_WORKERS), 0)


class Workshop:
    """One program's orders and workers."""

    def __init__(self) -> None:
        self._owner, self._room = os.getpid(), spare_cores()
        self._placed: set[str] = set()
        self._workers: list[subprocess.Popen[bytes]] = []
        self._folder: Path | None = None

    def place(self, order: Order) -> None:
        """Have a spare core compile a kernel, if there is one and a cache to leave it in."""
        if order.name in self._placed or not (self._room and is_cached_on_disk(order.kernel)):
            return
        self._placed.add(order.name)
        with contextlib.suppress(OSError):
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="gsf-compiling-"))
                atexit.register(self.close)
            draft = self._folder / f"{order.name}.draft"
            draft.write_bytes(pickle.dumps(order.types))
            draft.rename(draft.with_suffix(_OPEN))
            if len(self._running()) < min(self._room, len(os.listdir(self._folder))):
                self._workers.append(_start_worker(self._folder))

    def wait_for(self, order: Order) -> None:
        """Return once no worker has this order. Meanwhile, fill others."""
        if (folder := self._folder) is None:
            return
        with contextlib.suppress(OSError):
            (folder / f"{order.name}{_OPEN}").unlink()
        while self._running() and any(folder.glob(f"{order.name}.*")):
            if not _fill_one(folder):
                time.sleep(_POLL)

    def help_out(self) -> None:
        """Fill orders until none is open."""
        while self._folder is not None and _fill_one(self._folder):
            pass

    def close(self) -> None:
        """End the workers, and drop the orders that are left."""
        if os.getpid() != self._owner:  # A forked child has inherited the call at exit.
            return
        while self._workers:
            with self._workers.pop() as worker:
                worker.kill()
        if (folder := self._folder) is not None:
            self._folder, self._placed = None, set()
            shutil.rmtree(folder, ignore_errors=True)
            atexit.unregister(self.close)

    def _running(self) -> list[subprocess.Popen[bytes]]:
        return [worker for worker in self._workers if worker.poll() is None]


def workshop() -> Workshop:
    """Return this process's workshop. A forked child gets its own."""
    return _workshop_of(os.getpid())


@functools.cache
def _workshop_of(process: int) -> Workshop:
    return Workshop()


def _start_worker(folder: Path) -> subprocess.Popen[bytes]:
    path = [str(each) for each in sys.path]
    code = f"import sys; sys.path[:] = {path!a}; import {__name__} as w; w.serve(sys.argv[1])"
    return subprocess.Popen(
        [sys.executable, "-c", code, folder],
        stdin=subprocess.PIPE,  # which closes however the program ends
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)},
    )


def serve(name: str) -> None:
    """Be a worker."""

    def leave_with_the_program() -> None:
        os.read(0, 1)
        shutil.rmtree(name, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=leave_with_the_program, daemon=True).start()
    gc.set_threshold(100_000)  # Collecting as often as usual is a tenth of compiling.
    busy = time.monotonic()
    while time.monotonic() < busy + _IDLE:
        if _fill_one(Path(name)):
            busy = time.monotonic()
        else:
            time.sleep(_POLL)
    os._exit(0)


def kernel_named(name: str) -> Any:
    """Return the kernel that has this `Order.name`."""
    module, name = name.split("-")
    return getattr(importlib.import_module(module), name)


def _fill_one(folder: Path) -> bool:
    """Take the open order that suits this process best, and fill it; say whether there was one."""
    for file in sorted(folder.glob(f"*{_OPEN}"), key=_suitability, reverse=True):
        try:
            taken = file.rename(file.with_suffix(".taken"))
        except OSError:  # Another process was first.
            continue
        try:
            # A failure is told by the call that needs this kernel, which will try again.
            with contextlib.suppress(Exception):
                Order(kernel_named(file.stem), pickle.loads(taken.read_bytes())).fill()
        finally:
            taken.unlink(missing_ok=True)
        return True
    return False


def _suitability(file: Path) -> int:
    """Put large kernels first, so that all end together, and those whose helpers are done here."""
    parts = parts_of(kernel_named(file.stem))
    return lines_in(parts) + lines_in(each for each in parts if each.signatures)
