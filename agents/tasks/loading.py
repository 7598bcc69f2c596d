"""Finding the app that `serve --app` names."""

import importlib
import os
import sys
import traceback
from collections.abc import Mapping

from glbstream import limits
from glbstream.errors import InputError
from glbstream.text import quoted

from .app import Tasks
from .values import UnfitError


def load_app(place: str, flags: Mapping[str, str]) -> Tasks:
    """Import MODULE:NAME, from the current directory first."""
    module_name, _, name = place.partition(":")
    if not all(map(str.isidentifier, module_name.split("."))) or module_name.endswith(".py"):
        raise InputError(f"--app takes a module and a name, as in tasks:app, not {quoted(place)}.")
    sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            raise InputError(
                f"There is no module {module_name}, here or on Python's path. "
                "Run serve in the directory from which you would import it."
            ) from None
        _print_own_frames(error)
        raise InputError(f"Importing {module_name} failed, with the error above.") from None
    if not isinstance(app := getattr(module, name or "app", None), Tasks):
        raise InputError(f"{module_name} has no Tasks() named {quoted(name or 'app')}.")
    if not app.tasks:
        raise InputError(f"{place} has no task. Import the modules that define them there.")
    app.override(flags)
    return app


def kinds_of(app: Tasks) -> list[str]:
    """Its tasks' names. It refuses a task whose annotations no job could satisfy."""
    if len(app.tasks) > limits.KINDS:
        raise InputError(f"A machine can serve {limits.KINDS:,} tasks. Split the app.")
    try:
        return sorted(name for name, task in app.tasks.items() if task.signature)
    except UnfitError as error:
        raise InputError(str(error)) from None


def _print_own_frames(error: BaseException) -> None:
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals["__name__"].startswith((__name__, "importlib")):
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames)
