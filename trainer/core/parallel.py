"""Run independent tasks on this computer's cores, or on a Dask cluster.

Results come back in the order of the tasks, and linear algebra inside a task uses one thread, so
a result never depends on who computed it.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from numbers import Integral
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from kriglet.trainer.core.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10  # to reach a scheduler
_WORKER_SECONDS = 60  # between checks that it still has workers
_blas_lock, _blas_limits = threading.Lock(), list[Any]()  # an entry for each user of the limit


class Workers:
    """A context manager that maps functions over tasks.

    jobs: the threads to use. None or -1 means one for each core, -2 all but one, and so on.
    scheduler: the address of a Dask scheduler, to which `map` then sends its tasks.
    """

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
            raise InputError(f"cannot run {jobs!r} jobs. Give a whole number, or -1 for all cores.")
        jobs = -1 if jobs is None else int(jobs)
        self.jobs = jobs if jobs > 0 else max(1, _cores() + 1 + jobs)
        self.scheduler = scheduler
        self._pool: ThreadPoolExecutor | None = None
        self._client: Any = None
        self._open = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as opened:
            if self.scheduler is not None:
                self._client = opened.enter_context(_connect(self.scheduler))
            opened.enter_context(_one_blas_thread())
            if self.jobs > 1:
                self._pool = ThreadPoolExecutor(self.jobs)
                opened.callback(self._pool.shutdown, cancel_futures=True)
            self._open = opened.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._pool = self._client = None
        self._open.close()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """function(task) for each task, on the cluster if there is one. Both must pickle."""
        if self._client is None:
            return self.map_here(function, tasks)
        threads = sum(self._client.nthreads().values())
        submit = partial(self._client.submit, _run_alone, function, pure=False)
        return _in_order(submit, self._awaited, tasks, ahead=4 * max(threads, 1))

    def map_here(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[Result]:
        """function(task) for each task, on this computer."""
        pool = self._pool
        if pool is None or (isinstance(tasks, list) and len(tasks) == 1):
            return map(function, tasks)
        submit: Callable[..., Future[Result]] = pool.submit
        return _in_order(partial(submit, function), Future.result, tasks, ahead=4 * self.jobs)

    def _awaited(self, future: Any) -> Any:
        """A cluster task's result. Dask reruns the tasks of a lost worker, while any is left."""
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return future.result(timeout=_WORKER_SECONDS)
                except TimeoutError:
                    if not self._client.nthreads():
                        raise InputError(
                            f"the Dask scheduler at {self.scheduler} has no workers. "
                            f"Start one with `dask worker {self.scheduler}`."
                        ) from None
        except (KilledWorker, ImportError, OSError, CancelledError) as error:
            raise InputError(
                f"the Dask cluster at {self.scheduler} failed ({type(error).__name__}). Check "
                "that it is running, and that its workers have this kriglet and enough memory."
            ) from error


def _in_order(
    submit: Callable[[Task], Any], wait: Callable[[Any], Result], tasks: Iterable[Task], ahead: int
) -> Iterator[Result]:
    """Results in the order of the tasks. At most `ahead` are pending, which bounds memory."""
    pending: deque[Any] = deque()
    for task in tasks:
        pending.append(submit(task))
        if len(pending) >= ahead:
            yield wait(pending.popleft())
    while pending:
        yield wait(pending.popleft())


def _run_alone(function: Callable[[Task], Result], task: Task) -> Result:
    with _one_blas_thread():
        return function(task)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a scheduler needs Dask. Run: pip install 'kriglet[dask]'") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}. Give the address that `dask scheduler` "
            "prints, such as tcp://HOST:8786."
        ) from error


@cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only loaded libraries)

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the last user to leave restores what the first one found."""
    with _blas_lock:
        shared = _blas_limits[0] if _blas_limits else None
        _blas_limits.append(shared or _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()
