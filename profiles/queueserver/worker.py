"""What a queue server's worker holds: a session, its devices, and plans that take only JSON."""

import inspect
import threading
import warnings
from collections.abc import Callable
from functools import wraps
from multiprocessing.util import Finalize
from typing import Any

from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky_queueserver import parameter_annotation_decorator

from krism.errors import InputError, KrismWarning
from krism.methods import METHODS
from krism.methods.spec import OPTIONS, YIELDED, find_method
from plans import acquisition, calibration, questions
from plans.stubs import Plan
from profiles.session import Session

PLANS = (
    *(acquisition.lanczos, acquisition.acquire, acquisition.resume, acquisition.acquire_series),
    *(questions.classify, questions.measure_image, questions.measure_spectrum),
    *(calibration.calibrate, calibration.calibrate_step),
    *(calibration.check_calibration, calibration.white_reference),
    *(bp.count, bp.scan, bp.list_scan, bps.mv, bps.sleep),
)
_ACQUIRING = (acquisition.acquire, acquisition.lanczos, acquisition.acquire_series)

# The server's own dependency, so that its clients can evaluate these without KRISM.
_PYDANTIC = "__import__('pydantic')"
_NAMES = f"^({'|'.join(METHODS)})$|:"
_METHOD = f"typing.Optional[typing.Annotated[str, {_PYDANTIC}.Field(pattern='{_NAMES}')]]"
_OWN_ARGUMENT = (
    f"typing.Annotated[typing.Any, {_PYDANTIC}.AfterValidator(lambda value, info: "
    "value if ':' in str(info.data.get('method')) else (_ for _ in ()).throw("
    "ValueError('neither the plan nor a built-in method takes this; metadata goes in md')))]"
)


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
        **{plan.__name__: _checked(plan) for plan in _ACQUIRING},
    }


def _checked(plan: Callable[..., Any]) -> Callable[..., Any]:
    """A plan whose signature lets the queue server refuse a wrong item when it is added.

    The server checks an item in another process, against nothing but each parameter's annotation,
    which it evaluates as text. So every argument of `acquire` and of the built-in methods is named.
    Whatever that lets through, the plan refuses before anything moves.
    """
    *known, rest = inspect.signature(plan).parameters.values()
    parameters = {parameter.name: parameter for parameter in known}
    for parameter in list(inspect.signature(acquisition.acquire).parameters.values())[:-1]:
        if (plan.__name__, parameter.name) != ("lanczos", "method"):
            parameters.setdefault(parameter.name, parameter)
    for method in METHODS:
        for name in list(inspect.signature(find_method(method)).parameters)[1:]:
            parameters.setdefault(name, inspect.Parameter(name, known[-1].kind, default=None))
    for name in YIELDED:  # A method of the user's own may take these in any form.
        parameters[name] = parameters[name].replace(annotation=inspect.Parameter.empty)

    @wraps(plan)
    def queued(*arguments: Any, **keywords: Any) -> Any:
        return (yield from plan(*arguments, **keywords))

    queued.__signature__ = inspect.Signature([*parameters.values(), rest])  # type: ignore[attr-defined]
    checks: dict[str, Any] = {rest.name: {"annotation": _OWN_ARGUMENT}}
    if "method" in parameters:
        checks["method"] = {"annotation": _METHOD}
    for name, about in OPTIONS.items():
        if "least" in about and name not in YIELDED:
            checks[name] = {"min": about["least"]} | (
                {"max": about["most"]} if "most" in about else {}
            )
    return parameter_annotation_decorator({"parameters": checks})(queued)
