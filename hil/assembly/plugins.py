"""Loading a user's own code. Only a bench file or the command line may name any."""

import difflib
import importlib
import importlib.util
import sys
import zlib
from pathlib import Path
from types import ModuleType
from typing import TypeVar, cast

from hil.errors import HilError, InputError
from hil.training.strategies import BUILT_IN, Strategy

T = TypeVar("T")


def load_strategy(name: str) -> Strategy:
    if ":" in name:
        return cast("Strategy", _load(name, "training.strategy"))
    if name not in BUILT_IN:
        near = difflib.get_close_matches(name, BUILT_IN, n=1)
        raise InputError(
            f"training.strategy cannot be {name!r}. {f'Did you mean {near[0]}? ' if near else ''}"
            f'Use {", ".join(BUILT_IN)}, or "module:function" for your own.'
        )
    return BUILT_IN[name]


def construct(name: str, key: str, base: type[T], *arguments: object, **options: object) -> T:
    """An instance of the user's subclass of `base`, which the bench's `key` names."""
    factory = _load(name, key)
    if not (isinstance(factory, type) and issubclass(factory, base)):
        raise InputError(f"{key} names {name}. Name a subclass of hil.{base.__name__}.")
    try:
        return factory(*arguments, **options)
    except TypeError as error:
        raise InputError(f"{key}: cannot make {name}: {error}. Check its options.") from error


def _load(name: str, key: str) -> object:
    module, _, attribute = name.rpartition(":")
    try:
        found = getattr(_import(module), attribute)
    except HilError:
        raise
    except Exception as error:
        raise InputError(
            f"{key}: cannot load {name}: {type(error).__name__}: {error}. "
            'Write "module:Name", with the module installed or beside the bench file.'
        ) from error
    if not callable(found):
        raise InputError(f"{key} names {name}. Name a function or a class.")
    return found


def _import(module: str) -> ModuleType:
    if not module.endswith(".py"):
        return importlib.import_module(module)
    # A name of its own, so that the user's file can shadow nothing.
    name = f"_hil_user_{Path(module).stem}_{zlib.crc32(module.encode()):08x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, module)
        assert spec is not None
        assert spec.loader is not None
        sys.path.append(str(Path(module).parent))  # for the files that it imports
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
