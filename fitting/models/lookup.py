"""Finding a model: by a built-in name, by FILE.py:NAME, or from its record in a summary."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import os
import site
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jaxtemper

from ..common.messages import InputError
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from .base import ModelClass, SignalModel
from .builtin import BUILT_IN
from .columns import named_columns
from .formula import new_model

# For each folder that a model's file was loaded from, the modules that were imported before that.
_imported_before: dict[Path, set[str]] = {}


def find_model(choice: Any) -> ModelClass:
    """The model for a name, for FILE.py:NAME, or for a model."""
    if isinstance(choice, type) and issubclass(choice, SignalModel):
        return choice
    if isinstance(choice, SignalModel):
        raise InputError(f"give the model {choice.name} itself, and not the model with values")
    if callable(choice):
        raise InputError(f"{getattr(choice, '__name__', choice)} is a plain function; decorate it with @fitting.model")
    file, _, name = str(choice).rpartition(":")
    if file.endswith(".py"):
        return _from_file(Path(file), name)
    if not isinstance(choice, str) or choice not in BUILT_IN:
        raise InputError(f"unknown model {choice!r}; choose from {', '.join(BUILT_IN)}, or give FILE.py:NAME")
    return BUILT_IN[choice]


def _from_file(path: Path, name: str) -> ModelClass:
    if not path.is_file():
        raise InputError(f"the model {name} cannot be loaded: {path} does not exist")
    path = path.resolve()
    module = types.ModuleType(f"_jaxtemper_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    try:
        with _fresh_imports(path.parent):
            sys.modules[module.__name__] = module
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the model {name} cannot be loaded: {explain(error)}") from None

    models = [key for key, value in vars(module).items() if isinstance(value, type) and issubclass(value, SignalModel)]
    if name not in vars(module):
        raise InputError(f"{path.name} defines no model {name}; it has {', '.join(models) or 'none'}")
    if name not in models:
        raise InputError(f"{name} in {path.name} is not a model; decorate it with @fitting.model")
    return vars(module)[name]


@contextlib.contextmanager
def _fresh_imports(folder: Path) -> Iterator[None]:
    """The file may import its neighbours, and must get them as they are now, and not another file's."""
    for module in users_modules():
        file = Path(str(module.__file__))
        if any(file.is_relative_to(old) and module.__name__ not in names for old, names in _imported_before.items()):
            del sys.modules[module.__name__]
    _imported_before.setdefault(folder, set(sys.modules))
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    # Bytecode is dated to the second, and so can outlive a quick edit.
    setting, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = setting
        # It stays for imports inside the formula, but last, where it hides no installed package.
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


def users_modules() -> list[types.ModuleType]:
    """The imported modules that are neither installed nor jaxtemper's own."""
    modules = [(name, module) for name, module in list(sys.modules.items()) if isinstance(module, types.ModuleType)]
    return [module for name, module in modules if _is_users(vars(module).get("__file__")) and module.__name__ == name]


def _is_users(file: str | None) -> bool:
    return isinstance(file, str) and file.endswith(".py") and not file.startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    ours = (Path(__file__).parents[1], Path(jaxtemper.__file__).parent)
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return tuple(f"{folder}{os.sep}" for folder in (*ours, *installed))


def explain(error: BaseException) -> str:
    """The error in one line, with the place in the user's code that it came from."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}{where_in_users_code(error)}"


def where_in_users_code(error: BaseException) -> str:
    """Such as " (my_models.py, line 7)", or nothing."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


def record(model: ModelClass, protocol: Protocol) -> dict[str, Any]:
    """What is needed to read the model's maps, and to describe it."""
    parameters = {}
    for name, parameter in model.declared.items():
        low, high = parameter.default_bounds(protocol.t_max)
        scale = {"unit": parameter.unit, "log": parameter.log, "symbol": parameter.symbol}
        parameters[name] = {"low": low, "high": high, **scale}
    # A class without a docstring is given its signature as one, so a function's own is preferred.
    summary_line = inspect.cleandoc(getattr(model, "formula", model).__doc__ or "").partition("\n")[0].rstrip(".")
    return {
        "name": model.name,
        "built_in": not model.has_user_code,
        "equation": model.equation or summary_line,
        "reference": model.reference,
        "parameters": parameters,
        "constants": dict(model.constants),
        "arguments": model.arguments,
        "columns": named_columns(model, protocol),
        "known_maps": model.known_maps,
        "decay_time_is": model.decay_time_is,
        "fingerprint": model.fingerprint,
        "uses_phase": model.uses_phase,
    }


def from_record(stored: Mapping[str, Any]) -> ModelClass:
    """A built-in model comes back whole. A user's has no formula: nothing that a record names is imported or run."""
    model = _from_record(stored)
    return model.with_phase() if stored.get("uses_phase") else model


def _from_record(stored: Mapping[str, Any]) -> ModelClass:
    name = stored["name"]
    if stored["built_in"]:
        if name not in BUILT_IN:
            raise InputError(f"these results hold the model {name!r}, which this release of jaxtemper does not have")
        return BUILT_IN[name].given(**stored["constants"])

    def formula(*_: Any, **__: Any) -> Any:
        raise InputError(
            f"results do not hold the code of {name}; to evaluate it, give that model to fitting.load, as in "
            f'models=["FILE.py:{name}"]'
        )

    declared = {}
    for key, entry in stored["parameters"].items():
        scale = str(entry["unit"]), bool(entry["log"])
        declared[key] = Parameter(entry["low"], entry["high"], *scale, symbol=entry["symbol"])
    described = {key: stored[key] for key in ("equation", "reference", "constants", "decay_time_is")}
    described |= {"arguments": tuple(stored.get("arguments", "t")), "known_maps": tuple(stored.get("known_maps", ()))}
    return new_model(name, declared, {"formula": staticmethod(formula), "has_user_code": True, **described})
