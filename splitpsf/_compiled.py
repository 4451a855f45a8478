"""The project's one way to compile a function, with numba.

numba is imported when a compiled function is first called, and not before. Machine code is cached
beside the source, or else in the user's cache folder, or else made anew by each process.
``NUMBA_CACHE_DIR`` chooses another folder.

Compiled functions release the GIL and start no threads. Share their work out with
``splitpsf._threads.thread_map``, in pieces that do not depend on the number of threads.
"""

import hashlib
import inspect
import threading
from collections.abc import Callable
from functools import update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Options for loops that allocate nothing, and whose sums may be reordered so that they vectorise.
#: Without reference counts they compile and run much faster. NaN and infinity keep their meaning.
TIGHT: dict[str, Any] = {"_nrt": False, "fastmath": {"reassoc", "contract", "arcp", "nsz"}}

# Division by zero gives infinity, as in NumPy. A check would keep loops from vectorising.
_ALWAYS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_lock = threading.Lock()
_unregistered: list[tuple[Callable[..., Any], Callable[..., Any], dict[str, Any]]] = []


class Compiled:
    """A function that is compiled, or loaded from the cache, by its first call.

    ``interpreted`` is the function as it was written, for jobs too small to wait for that.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.interpreted, self._options = function, options
        self._dispatcher: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            with _lock:
                self._dispatcher = self._dispatcher or _dispatcher(self.interpreted, self._options)
        return self._dispatcher(*arguments)

    def __reduce__(self) -> str:
        return self.interpreted.__qualname__


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Compiled]:
    """Decorate a function that Python calls. The options are numba's.

    It may call `helper` functions from the files of its own folder: a change to any of those
    files renews the cache.
    """
    return lambda function: Compiled(function, options)


def helper(
    *, loops: Callable[..., Any] | None = None, **options: Any
) -> Callable[[_Function], _Function]:
    """Decorate a function that compiled code calls. For Python it stays what it is.

    If it is written with whole arrays, compiled code can call an equivalent with ``loops`` instead.
    """

    def mark(function: _Function) -> _Function:
        _unregistered.append((function, loops or function, options))
        return function

    return mark


def _dispatcher(function: Any, options: dict[str, Any]) -> Callable[..., Any]:
    import numba

    while _unregistered:
        _register(*_unregistered.pop())
    # numba would notice a change to the function's own file only. Its cache goes by this name.
    named = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    named.__qualname__ = f"{function.__qualname__}_{_digest(function)}"
    settings: dict[str, Any] = _ALWAYS | {"nogil": True} | options
    try:
        return numba.njit(cache=True, **settings)(named)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(**settings)(named)


def _register(function: Any, implementation: Any, options: dict[str, Any]) -> None:
    from numba.extending import overload

    settings: Any = _ALWAYS | options
    overload(function, jit_options=settings, strict=False)(lambda *_: implementation)


def _digest(function: Callable[..., Any]) -> str:
    sources = [Path(__file__), *sorted(Path(inspect.getfile(function)).parent.glob("*.py"))]
    texts = (path.read_bytes() for path in sources if path.is_file())
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]
