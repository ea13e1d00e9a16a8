"""Loops compiled by numba."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Loop], Loop]:
    """Cached on disk; or, where numba finds no folder that it can write, compiled again in each process."""

    def decorate(loop: Loop) -> Loop:
        jit = functools.partial(numba.njit, nogil=True, **options)
        try:
            return cast(Loop, jit(cache=True)(loop))
        except RuntimeError:
            return cast(Loop, jit()(loop))

    return decorate
