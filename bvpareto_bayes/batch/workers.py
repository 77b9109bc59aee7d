"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.parallel import core_count

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers:
    """Runs each task at once, here. Subclasses run them elsewhere."""

    count = 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        future: futures.Future = futures.Future()
        future.set_result(function(*arguments))
        return future

    def wait(self, running: Collection[Any]) -> Collection[Any]:
        """Those of the futures that are done, once any is."""
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done


class _Processes(Workers):
    """loky's processes, unlike the standard library's, need no ``__main__`` guard in a user's script."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.pool: Any = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import loky

        try:
            if self.pool is not None:
                return self.pool.submit(function, *arguments)
        except futures.BrokenExecutor:
            self.close()
        # Idle workers leave by themselves, so none outlives a run that was killed.
        self.pool = loky.ProcessPoolExecutor(self.count, timeout=10, env=_ONE_THREAD)
        return self.pool.submit(function, *arguments)

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)


class _Cluster(Workers):
    def __init__(self, client: Any) -> None:
        self._client = client

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Wrapped, so that Dask does not search the arguments for keys and tasks of its own.
        return self._client.submit(_Call(function, arguments), pure=False)

    def wait(self, running: Collection[Any]) -> Collection[Any]:
        from distributed import wait

        try:
            return wait(list(running), return_when="FIRST_COMPLETED").done
        except futures.CancelledError:
            raise ConnectionError("The Dask cluster was lost. Run again to resume from the finished tasks.") from None


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self) -> Any:
        return self._function(*self._arguments)


@contextmanager
def hire(cores: int | None, client: Any, scheduler: str | None) -> Iterator[Workers]:
    """The workers that the arguments ask for; by default, a process for each local core."""
    if sum(option is not None for option in (cores, client, scheduler)) > 1:
        raise OptionError("Give only one of cores, client and scheduler: a cluster has its own cores.")
    if client is not None:
        if not hasattr(client, "nthreads"):
            raise OptionError(
                f"client must be a dask.distributed.Client, not {client!r}. For an address, use scheduler=."
            )
        yield _Cluster(client)
    elif scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise OptionError("A scheduler needs Dask: install this package with its 'dask' extra.") from None
        try:
            own = Client(scheduler, set_as_default=False)
        except ValueError as error:
            raise OptionError(f"{scheduler!r} is not a scheduler's address, like tcp://host:8786 ({error}).") from None
        with own:
            yield _Cluster(own)
    elif (count := core_count(cores)) == 1:
        yield Workers()
    else:
        processes = _Processes(count)
        try:
            yield processes
        finally:
            processes.close()
