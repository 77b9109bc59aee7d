"""Runs tasks in this process, in local ones or on a Dask cluster: a window at a time, with outcomes in order."""

import pickle
import re
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent import futures
from concurrent.futures import Future
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import cloudpickle

from bvpareto_bayes.batch.ledger import Ledger, Outcome, Task
from bvpareto_bayes.errors import BvparetoWarning, InputError, OptionError, collected, warn
from bvpareto_bayes.support.parallel import Processes, core_count
from bvpareto_bayes.support.threads import Progress

_RUNNING, _WAITING = 2, 32
"""The most tasks for each worker that are under way, and that wait for an earlier one."""
_PATIENCE = 1.0
_LOST = "The Dask cluster was lost, or cancelled the tasks. Run again to resume from those finished."


def attempt(function: Callable[..., Outcome], arguments: tuple[object, ...]) -> Outcome:
    """A task's outcome. No failure of one task stops the others."""
    with collected() as messages:
        try:
            outcome = function(*arguments)
        except InputError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
    return outcome | {"warnings": messages}


class _Call:
    """Unpickles to the result of a call. Dask sees only bytes, so its scheduler need not have this package."""

    def __init__(self, *call: object) -> None:
        self._call = call

    def __reduce__(self) -> tuple:
        return self._call


class Workers(NamedTuple):
    """A ``pool`` of local processes, or the executor of a Dask ``client``; and the error of a worker's ``death``.

    A task or a result that cannot be packed or unpacked fails alone. Left to itself, Dask would ask for it for ever.
    """

    pool: Any
    death: type[Exception]
    client: Any = None

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.client and (isinstance(error, OSError) or self.client.status != "running"):
                raise ConnectionError(_LOST) from error
            raise

    def size(self) -> int:
        with self._connected():
            return max(sum(self.client.nthreads().values()), 1) if self.client else self.pool.count

    def submit(self, task: Task) -> Future:
        try:
            packed = cloudpickle.dumps(_Call(cloudpickle.dumps, (_Call(attempt, (task.function, task.arguments)),)))
        except Exception as error:
            failed: Future = Future()
            failed.set_exception(pickle.PicklingError(f"{error}. Use cores=1, or leave that object out"))
            return failed
        with self._connected():
            return self.pool.submit(pickle.loads, packed)

    def wait(self, running: Collection[Future]) -> set[Future]:
        """Those that are done, once any is. One whose result was on its way when the cluster was lost never is."""
        while not (done := futures.wait(running, _PATIENCE, futures.FIRST_COMPLETED).done):
            if self.client and self.client.status != "running":
                raise ConnectionError(_LOST)
        return done

    def outcome(self, future: Future) -> Outcome:
        """`attempt` catches a task's own errors, so any raised here are those of its worker or of the way there."""
        try:
            return pickle.loads(future.result())
        except futures.CancelledError:
            raise ConnectionError(_LOST) from None
        except self.death as error:
            # The pool's message guesses at causes, and only the exit codes in it are facts.
            codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            reason = f"The worker died ({codes[1] if codes else error})."
            if "SIGKILL" in reason:
                reason += " The system sends that signal when memory runs out, so fewer cores may help."
        except ImportError as error:
            reason = f"The worker cannot load the task: {error}. Install the same packages there as here."
        except Exception as error:
            reason = f"The task or its result could not be sent ({type(error).__name__}: {error})."
        return {"error": reason, "warnings": []}


def _cluster(client: Any) -> Workers:
    if not hasattr(client, "nthreads"):
        raise OptionError(f"client must be a dask.distributed.Client, not {client!r}. For an address, use scheduler=.")
    from distributed import KilledWorker

    if client.status != "running":
        raise OptionError(f"The Dask client is {client.status}. Give one that is connected to its scheduler.")
    if not client.nthreads():
        warn("The Dask cluster has no workers yet. The tasks wait until one joins.", BvparetoWarning)
    # An executor's futures, unlike Dask's own, can be waited for without a default client.
    return Workers(client.get_executor(pure=False), KilledWorker, client)


@contextmanager
def hire(cores: int | None = None, client: Any = None, scheduler: str | None = None) -> Iterator[Workers | None]:
    """The workers that the arguments ask for, by default a process for each core; None for this process alone."""
    if [cores, client, scheduler].count(None) < 2:
        raise OptionError("Give only one of cores, client and scheduler: a cluster has its own cores.")
    if client is not None:
        yield _cluster(client)
    elif scheduler is not None:
        try:
            from distributed import Client

            own = Client(scheduler, set_as_default=False)
        except ImportError:
            raise OptionError("A scheduler needs Dask: install this package with its 'dask' extra.") from None
        except ValueError as error:
            raise OptionError(f"{scheduler!r} is not a scheduler's address, like tcp://host:8786 ({error}).") from None
        with own:
            yield _cluster(own)
    elif core_count(cores) == 1 or not Processes.allowed():
        yield None
    else:
        with closing(Processes(core_count(cores))) as processes:
            yield Workers(processes, futures.BrokenExecutor)


def run_tasks(
    tasks: Iterable[Task], count: int, ledger: Ledger, progressbar: bool = True, **where: Any
) -> Generator[Outcome, None, None]:
    """Each task's outcome, in the order given; finished ones come from the ledger. ``where`` is as in `hire`."""
    waiting: deque[Task] = deque()
    running: dict[Future, Task] = {}

    def collect(workers: Workers) -> None:
        orphans = []
        for future in workers.wait(running):
            task = running.pop(future)
            if not future.cancelled() and isinstance(future.exception(), workers.death):
                orphans.append(task)
            else:
                ledger.record(task, workers.outcome(future))
        while orphans and running:
            collect(workers)
        # A worker's death takes innocent tasks with it, so each gets a second try alone.
        for task in orphans:
            ledger.record(task, workers.outcome(*workers.wait([workers.submit(task)])))

    def ready() -> Iterator[Outcome]:
        while waiting and (outcome := waiting[0].outcome):
            waiting.popleft()
            progress.advance()
            yield outcome

    with Progress("Fitting", count, progressbar) as progress, hire(**where) as workers:
        for task in tasks:
            waiting.append(task)
            task.outcome = ledger.finished(task)
            if workers and not task.outcome:
                running[workers.submit(task)] = task
            elif not task.outcome:
                ledger.record(task, attempt(task.function, task.arguments))
            yield from ready()
            while workers and running and max(len(running) / _RUNNING, len(waiting) / _WAITING) >= workers.size():
                collect(workers)
                yield from ready()
        while workers and running:
            collect(workers)
            yield from ready()
