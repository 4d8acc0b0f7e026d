"""Asking the operator to move a part that has no motor."""

import asyncio
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

from bluesky import Msg

from krism.errors import KrismError

Ask = Callable[[str], object]


async def await_operator(
    ask: Ask | None, then: Callable[[dict[str, str]], None], msg: Msg
) -> object:
    """The RunEngine's "input" command. Its own watches stdin in a way that Windows cannot.

    then: is given the slots that were asked for, by part, once the operator has answered.
    """
    answer: Future[object] = Future()

    def wait_for_answer() -> None:
        answer.set_running_or_notify_cancel()
        try:
            reply = (ask or _ask_at_terminal)(msg.kwargs["prompt"])
            then(msg.kwargs.get("changes", {}))
            answer.set_result(reply)
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=wait_for_answer, name="operator", daemon=True).start()
    return await asyncio.wrap_future(answer)


def _ask_at_terminal(prompt: str) -> str:
    # Standard output is kept for results.
    print(f"\n{prompt}", end="", file=sys.stderr, flush=True)
    try:
        return input()
    except EOFError:
        raise KrismError(
            "this step needs an operator, and standard input is closed; run it in a terminal"
        ) from None
