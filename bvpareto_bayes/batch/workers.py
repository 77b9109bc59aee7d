"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import pickle
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

import cloudpickle

from bvpareto_bayes.errors import BvparetoWarning, OptionError, warn
from bvpareto_bayes.support.parallel import Processes, core_count

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 1.0


class Workers:
    """Runs each task at once, here. Subclasses run them elsewhere."""

    deaths: tuple[type[Exception], ...] = ()
    """What a future raises if its worker died."""

    @property
    def count(self) -> int:
        return 1

    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments))
        return future

    def wait(self, running: Collection[Future]) -> set[Future]:
        """Those of the futures that are done, once any is."""
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done

    def result(self, future: Future) -> Any:
        return future.result()


class _Call:
    """Unpickles to the result of a call. Dask sees only bytes, so its scheduler need not have this package."""

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple:
        return self._call


class _Elsewhere(Workers):
    """A task or a result that cannot be packed or unpacked fails alone, and with its own error.

    Left to itself, Dask would ask for such a result for ever.
    """

    _send: Callable[..., Future]

    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        try:
            packed = cloudpickle.dumps(_Call(cloudpickle.dumps, (_Call(function, arguments),)))
        except Exception as error:
            failed: Future = Future()
            failed.set_exception(pickle.PicklingError(f"{error}. Use cores=1, or leave that object out"))
            return failed
        return self._send(pickle.loads, packed)

    def result(self, future: Future) -> Any:
        return pickle.loads(future.result())


class _Local(_Elsewhere):
    deaths = (BrokenExecutor,)

    def __init__(self, processes: Processes) -> None:
        self._processes, self._send = processes, processes.submit

    @property
    def count(self) -> int:
        return self._processes.count


class _Cluster(_Elsewhere):
    def __init__(self, client: "Client") -> None:
        from distributed import KilledWorker

        if client.status != "running":
            raise OptionError(f"The Dask client is {client.status}. Give one that is connected to its scheduler.")
        # An executor's futures, unlike Dask's own, can be waited for without a default client.
        self._client, self._executor, self.deaths = client, client.get_executor(pure=False), (KilledWorker,)
        if not client.nthreads():
            warn("The Dask cluster has no workers yet. The tasks wait until one joins.", BvparetoWarning)

    @property
    def count(self) -> int:
        with self._connected():
            return max(sum(self._client.nthreads().values()), 1)

    def wait(self, running: Collection[Future]) -> set[Future]:
        # A future whose result was on its way when the cluster was lost is never told so.
        while not (done := futures.wait(running, _PATIENCE, futures.FIRST_COMPLETED).done):
            if self._client.status != "running":
                raise lost()
        return done

    def _send(self, function: Callable[..., object], *arguments: object) -> Future:
        with self._connected():
            return self._executor.submit(function, *arguments)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise lost() from error
            raise


def lost() -> ConnectionError:
    return ConnectionError(
        "The Dask cluster was lost, or cancelled the tasks. Run again to resume from those finished."
    )


@contextmanager
def hire(cores: int | None, client: "Client | None", scheduler: str | None) -> Iterator[Workers]:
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
    elif (count := core_count(cores)) == 1 or not Processes.allowed():
        yield Workers()
    else:
        with closing(Processes(count)) as processes:
            yield _Local(processes)
