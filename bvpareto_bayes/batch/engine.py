"""Runs tasks a window at a time, so that memory does not grow with their number, and gives outcomes in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from bvpareto_bayes import errors
from bvpareto_bayes.batch.ledger import Ledger, digest
from bvpareto_bayes.batch.workers import Workers
from bvpareto_bayes.support.progress import Progress

Outcome = dict[str, Any]
"""What a task returned, with its ``warnings``; or the ``error`` that stopped it."""

_RUNNING, _WAITING = 2, 32


class Task(NamedTuple):
    """``function(*arguments)``, which must depend on nothing else. Its result, if any, is kept in ``file``."""

    name: str
    function: Callable[..., Outcome]
    arguments: tuple[Any, ...]
    file: str | None = None


def attempt(function: Callable[..., Outcome], arguments: tuple[Any, ...]) -> Outcome:
    """A task's outcome. No failure of one task stops the others."""
    with errors.collected() as messages:
        try:
            outcome = function(*arguments)
        except errors.InputError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
    return outcome | {"warnings": messages}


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
    running: dict[Any, _Slot] = {}

    def finish(slot: _Slot, outcome: Outcome) -> None:
        ledger.record(slot.task.name, slot.fingerprint, outcome, slot.task.file)
        slot.outcome = outcome
        progress.advance()

    def collect() -> None:
        lost = []
        done = workers.wait(running)
        for future in done:
            slot = running.pop(future)
            try:
                outcome = future.result()
            except Exception:
                lost.append(slot)
            else:
                finish(slot, outcome)
        if lost and running:
            collect()
        # A worker's death takes innocent tasks with it, so each gets a second try alone.
        for slot in lost:
            try:
                outcome = workers.submit(attempt, *slot.task[1:3]).result()
            except Exception as error:
                outcome = {
                    "error": f"The worker died, perhaps for lack of memory ({type(error).__name__}).",
                    "warnings": [],
                }
            finish(slot, outcome)

    def ready() -> Iterator[tuple[Task, Outcome]]:
        while slots and (outcome := slots[0].outcome) is not None:
            yield slots.popleft().task, outcome

    width = workers.count
    for task in tasks:
        fingerprint = digest(task.function.__name__, task.arguments, task.file)
        slots.append(slot := _Slot(task, fingerprint, ledger.finished(task.name, fingerprint)))
        if slot.outcome is None:
            running[workers.submit(attempt, *task[1:3])] = slot
        else:
            progress.advance()
        while len(running) >= _RUNNING * width or (len(slots) > _WAITING * width and slots[0].outcome is None):
            collect()
            width = workers.count
        yield from ready()
    while running:
        collect()
    yield from ready()
