"""Runs tasks a window at a time, so that memory does not grow with their number, and gives outcomes in order."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any, NamedTuple

from bvpareto_bayes import errors
from bvpareto_bayes.batch.ledger import Ledger, digest
from bvpareto_bayes.batch.workers import Workers, lost
from bvpareto_bayes.support.progress import Progress

Outcome = dict[str, Any]
"""What a task returned, with its ``warnings``; or the ``error`` that stopped it."""

_RUNNING, _WAITING = 2, 32


class Task(NamedTuple):
    """``function(*arguments)``, which must depend on nothing else. Its result, if any, is kept in ``file``."""

    name: str
    function: Callable[..., Outcome]
    arguments: tuple[object, ...]
    file: str | None = None


def attempt(function: Callable[..., Outcome], arguments: tuple[object, ...]) -> Outcome:
    """A task's outcome. No failure of one task stops the others."""
    with errors.collected() as messages:
        try:
            outcome = function(*arguments)
        except errors.InputError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
    return outcome | {"warnings": messages}


def _outcome(future: futures.Future, workers: Workers) -> Outcome:
    """`attempt` catches a task's own errors, so any raised here are those of its worker or of the way there."""
    try:
        return workers.result(future)
    except futures.CancelledError:
        raise lost() from None
    except workers.deaths as error:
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


@dataclass
class _Slot:
    task: Task
    fingerprint: str
    outcome: Outcome | None


def run_tasks(
    tasks: Iterable[Task], ledger: Ledger, workers: Workers, progress: Progress
) -> Iterator[tuple[Task, Outcome]]:
    """Each task with its outcome, in the order given; finished ones come from the ledger."""
    slots: deque[_Slot] = deque()
    running: dict[futures.Future, _Slot] = {}

    def finish(slot: _Slot, outcome: Outcome) -> None:
        ledger.record(slot.task.name, slot.fingerprint, outcome, slot.task.file)
        slot.outcome = outcome
        progress.advance()

    def collect() -> None:
        orphans = []
        for future in workers.wait(running):
            slot = running.pop(future)
            if not future.cancelled() and isinstance(future.exception(), workers.deaths):
                orphans.append(slot)
            else:
                finish(slot, _outcome(future, workers))
        while orphans and running:
            collect()
        # A worker's death takes innocent tasks with it, so each gets a second try alone.
        for slot in orphans:
            (future,) = workers.wait([workers.submit(attempt, slot.task.function, slot.task.arguments)])
            finish(slot, _outcome(future, workers))

    def ready() -> Iterator[tuple[Task, Outcome]]:
        while slots and (outcome := slots[0].outcome) is not None:
            yield slots.popleft().task, outcome

    width = workers.count
    for task in tasks:
        fingerprint = digest(task.function.__name__, task.arguments, task.file) if ledger.folder else ""
        slots.append(slot := _Slot(task, fingerprint, ledger.finished(task.name, fingerprint)))
        if slot.outcome is None:
            running[workers.submit(attempt, task.function, task.arguments)] = slot
        else:
            progress.advance()
        while len(running) >= _RUNNING * width or (len(slots) > _WAITING * width and slots[0].outcome is None):
            collect()
            width = workers.count
        yield from ready()
    while running:
        collect()
    yield from ready()
