"""What a queue server's worker holds: a session, its devices, and plans that take only JSON."""

import threading
import warnings
from collections.abc import Callable
from multiprocessing.util import Finalize
from typing import Any

from bluesky import plan_stubs as bps
from bluesky import plans as bp

from krism.errors import InputError, KrismWarning
from plans import acquisition, calibration, questions
from plans.stubs import Plan
from profiles.queueserver.checks import checked
from profiles.session import Session

PLANS = (
    *(acquisition.lanczos, acquisition.acquire, acquisition.resume, acquisition.acquire_series),
    *(questions.classify, questions.measure_image, questions.measure_spectrum),
    *(calibration.calibrate, calibration.calibrate_step),
    *(calibration.check_calibration, calibration.white_reference),
    *(bp.count, bp.scan, bp.list_scan, bps.mv, bps.sleep),
)
_ACQUIRING = (acquisition.acquire, acquisition.lanczos, acquisition.acquire_series)


class RemoteOperator:
    """A worker has no terminal, so the operator reads and answers requests through functions."""

    def __init__(self) -> None:
        self._request = ""
        self._answered = threading.Event()
        self.reading: Callable[[], float | None] = lambda: None

    def ask(self, prompt: str) -> None:
        # After a pause the plan asks again.
        self._withdraw()
        answered = self._answered = threading.Event()
        self._request = prompt.replace("press Enter", "call operator_done").strip()
        print(self._request, flush=True)
        answered.wait()

    def operator_request(self) -> str:
        """What the running plan waits for the operator to do, with any live reading; or else ""."""
        reading = self.reading()
        return self._request + ("" if reading is None else f" The reading is {reading:.3f}.")

    def operator_done(self) -> None:
        """Tell the running plan that its request has been carried out."""
        if not self._request:
            raise InputError("no plan is waiting for the operator")
        self._withdraw()

    def attending(self, plan: Plan[Any]) -> Plan[Any]:
        """A preprocessor, so that a request ends with the plan that made it."""
        try:
            return (yield from plan)
        finally:
            self._withdraw()

    def _withdraw(self) -> None:
        self._request = ""
        self._answered.set()


def namespace(session: Session, operator: RemoteOperator) -> dict[str, Any]:
    """The names that the queue server looks through. The session closes with the process."""
    # A child of multiprocessing skips atexit.
    Finalize(None, session.close, exitpriority=0)
    warnings.simplefilter("always", KrismWarning)
    operator.reading = lambda: session.operator.reading
    session.RE.preprocessors.append(operator.attending)
    instrument = session.instrument
    functions = (*PLANS, operator.operator_request, operator.operator_done)
    return {
        "RE": session.RE,
        "instrument": instrument,
        **{device.name: device for device in instrument.parts.values()},
        **{function.__name__: function for function in functions},
        **{plan.__name__: checked(plan) for plan in _ACQUIRING},
    }
