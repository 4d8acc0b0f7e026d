"""Plans whose signatures let the queue server refuse a wrong item when it is added.

The server checks an item in another process, against nothing but each parameter's annotation,
which it evaluates as text. Whatever that lets through, the plan refuses before anything moves.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from bluesky_queueserver import parameter_annotation_decorator

from krism.methods import METHODS
from krism.methods.spec import OPTIONS, YIELDED, find_method
from plans.acquisition import acquire

# The server's own dependency, so that its clients can evaluate these without KRISM.
_PYDANTIC = "__import__('pydantic')"
_NAMES = f"^({'|'.join(METHODS)})$|:"
_METHOD = f"typing.Optional[typing.Annotated[str, {_PYDANTIC}.Field(pattern='{_NAMES}')]]"
_OWN_ARGUMENT = (
    f"typing.Annotated[typing.Any, {_PYDANTIC}.AfterValidator(lambda value, info: "
    "value if ':' in str(info.data.get('method')) else (_ for _ in ()).throw("
    "ValueError('neither the plan nor a built-in method takes this; metadata goes in md')))]"
)


def checked(plan: Callable[..., Any]) -> Callable[..., Any]:
    """A plan that takes `acquire`'s arguments, with each that a built-in method takes by name."""
    *known, rest = inspect.signature(plan).parameters.values()
    parameters = {parameter.name: parameter for parameter in known}
    for parameter in list(inspect.signature(acquire).parameters.values())[:-1]:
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
