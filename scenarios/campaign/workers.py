"""Make runs on local cores, or on a Dask cluster."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import joblib
from threadpoolctl import threadpool_limits

import gsf
from scenarios.campaign.baselines import AnyContender
from scenarios.campaign.provenance import user_code, versions
from scenarios.measures import Run, Score
from scenarios.problems import load_scenario

CONNECT_SECONDS = 10

# A Dask worker may have threads, but the limit on BLAS threads holds for its whole process, and
# runs that share an interpreter would spoil each other's times.
_ONE_RUN_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Task:
    """Some contenders on one run. It holds names, from which any worker builds the same data."""

    scenario: str
    data: Path | None
    seed: int
    run: int
    contenders: tuple[AnyContender, ...]
    folder: str = field(default_factory=os.getcwd)

    def code(self) -> dict[str, str]:
        """Return what this process would run the task with."""
        found = versions() | user_code(self.scenario, self.contenders)
        return found | {"python": found["python"].rpartition(".")[0]}


Results = Generator[tuple[Task, list[Score]], None, None]


def perform(task: Task, code: dict[str, str] | None = None) -> tuple[Task, list[Score]]:
    """Score the task's contenders, warm and on one thread, if this process has the same `code`."""
    if task.folder not in sys.path:
        sys.path.append(task.folder)  # The user's modules are where the command was given.
    if code and (other := [name for name, mine in task.code().items() if code.get(name) != mine]):
        raise ValueError(
            f"a worker has another version of {', '.join(other)}; "
            "install the same code everywhere and restart the workers"
        )
    with _ONE_RUN_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", gsf.FilterWarning)  # The scores tell of lost tracks.
        gsf.warm_up()
        problem = load_scenario(task.scenario, task.data)
        try:
            run = Run(problem, task.seed, task.run)
        except Exception as error:
            raise ValueError(f"cannot make run {task.run} of {task.scenario!r}: {error}") from error
        # A copy has its own splitter, which then carries nothing over from another run.
        return task, [run.score(replace(each), snapshots=task.run == 0) for each in task.contenders]


def on_local_cores(tasks: Sequence[Task], jobs: int | None = None) -> Results:
    """Yield results as `jobs` processes finish them; by default there is one for each core."""
    jobs = min(jobs or joblib.cpu_count(), len(tasks))
    parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(joblib.delayed(perform)(task) for task in tasks)
    except BrokenExecutor as error:
        raise OSError(
            "a worker process died, perhaps for lack of memory; the finished runs are saved"
        ) from error


def on_cluster(tasks: Sequence[Task], address: str) -> Results:
    """Yield results as the workers of the Dask scheduler at `address` finish them."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    with _dask_unheard():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        try:
            futures = [client.submit(perform, task, task.code(), pure=False) for task in tasks]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        except Exception as error:
            if client.status != "running":
                cause = f"the Dask scheduler at {address} went away"
            elif isinstance(error, CancelledError | KilledWorker):
                cause = f"the cluster failed ({error})"
            else:
                raise
            raise OSError(f"{cause}; the finished runs are saved") from error
        finally:
            with suppress(Exception):  # A client that has lost its scheduler may fail to close.
                client.close(timeout=CONNECT_SECONDS)


@contextmanager
def _dask_unheard() -> Iterator[None]:
    """Keep Dask from logging tracebacks about what we report in one line."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
