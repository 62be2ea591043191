"""Let many windows share each call of a device, though each has its own course on the host.

A window's particles are too few for an accelerator. So each window runs in a thread, and a call is
made once all of those that have not finished ask for one.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

Result = TypeVar("Result")
Ask = Callable[[Any], Any]


def in_lockstep(
    tasks: Sequence[Callable[[Ask], Result]], answer: Callable[[dict[int, Any]], dict[int, Any]]
) -> list[Result]:
    """Run the tasks, which may `ask` any number of questions. Returns their results.

    `answer` takes the questions by the number of their task. It runs in the caller's thread, which
    has JAX's settings; the tasks must not use JAX.
    """
    if len(tasks) == 1:
        return [tasks[0](lambda question: answer({0: question})[0])]
    # Each running task sends one message in a round: its number and question, or None at its end.
    messages = queue.SimpleQueue[tuple[int, Any] | None]()
    replies = [queue.SimpleQueue[Any]() for _ in tasks]
    results = [Future[Result]() for _ in tasks]

    def run(number: int) -> None:
        def ask(question: Any) -> Any:
            messages.put((number, question))
            if (reply := replies[number].get()) is CancelledError:
                raise CancelledError
            return reply

        try:
            results[number].set_result(tasks[number](ask))
        except BaseException as error:
            results[number].set_exception(error)
        messages.put(None)

    try:
        for number in range(running := len(tasks)):
            threading.Thread(target=run, args=(number,), daemon=True).start()
        while questions := dict(filter(None, [messages.get() for _ in range(running)])):
            running = len(questions)
            for number, reply in answer(questions).items():
                replies[number].put(reply)
    finally:
        for waiting in replies:
            waiting.put(CancelledError)
    return [result.result() for result in results]
