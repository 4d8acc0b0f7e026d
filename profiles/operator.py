"""Asking the operator to move a part that has no motor."""

import asyncio
import select
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from bluesky import Msg

from krism.errors import KrismError

Ask = Callable[[str], object]
POLL_S = 0.05


async def await_operator(
    ask: Ask | None, then: Callable[[dict[str, str]], None], msg: Msg
) -> object:
    """The RunEngine's "input" command. Its own watches stdin in a way that Windows cannot.

    then: is given the slots that were asked for, by part, once the operator has answered.
    """
    answer: Future[object] = Future()
    withdrawn = threading.Event()

    def wait_for_answer() -> None:
        answer.set_running_or_notify_cancel()
        try:
            reply = (ask or partial(_ask_at_terminal, withdrawn))(msg.kwargs["prompt"])
            then(msg.kwargs.get("changes", {}))
            answer.set_result(reply)
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=wait_for_answer, name="operator", daemon=True).start()
    try:
        return await asyncio.wrap_future(answer)
    finally:
        withdrawn.set()


def _ask_at_terminal(withdrawn: threading.Event, prompt: str) -> str:
    # Standard output is kept for results.
    print(f"\n{prompt}", end="", file=sys.stderr, flush=True)
    # After a pause, what is typed belongs to IPython.
    while sys.stdin and sys.stdin.isatty() and not _something_is_typed():
        if withdrawn.wait(POLL_S):
            raise KrismError("the request to the operator was withdrawn")
    try:
        return input()
    except EOFError:
        raise KrismError(
            "this step needs an operator, and standard input is closed; run it in a terminal"
        ) from None


def _something_is_typed() -> bool:
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.kbhit()
    return bool(select.select([sys.stdin], [], [], 0)[0])
