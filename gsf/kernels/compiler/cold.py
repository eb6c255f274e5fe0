"""A kernel that is not in the cache: interpreted until it is worth compiling.

Work is counted and never timed, and a kernel changes over at its count even if a spare core has had
it ready for long. So the same program from the same cache interprets the same calls, and gives the
same digits.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba

from gsf.kernels.compiler.foresight import foreseen
from gsf.kernels.compiler.interpreter import Interpreter, TooMuchWork, lines_in, parts_of
from gsf.kernels.compiler.jit import Guarded, announce, is_cold
from gsf.kernels.compiler.patience import CURRENT, NONE, patience
from gsf.kernels.compiler.versions import cannot_compile
from gsf.kernels.compiler.workshop import Order, workshop

# What compiling costs, in the interpreter's units: for any kernel, and for each of its lines.
_TO_START, _PER_LINE = 1_000_000, 25_000

# Where Python raises, as for int(nan), compiled code has an answer.
_NOT_FOR_PYTHON = (TooMuchWork, ArithmeticError, IndexError, TypeError, ValueError)

_CALLED: list["Cold"] = []  # in this process, and cold at the time


class Cold(Guarded):
    """A guard that interprets its kernel, until that has done too much work."""

    def __init__(self, compiled: Any, when_safe: Callable[[], None]) -> None:
        super().__init__(compiled, when_safe)
        self.is_interpreted, self.interpreter = True, Interpreter(compiled)
        self.cost = _TO_START + _PER_LINE * lines_in(parts_of(compiled))
        self.order = Order(compiled, ())  # The first call shows the types.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Interpret the kernel, or call it compiled."""
        if kwargs:
            args = inspect.signature(self.compiled.py_func).bind(*args, **kwargs).args
        if self.is_interpreted:
            if self not in _CALLED:
                self.order = Order(self.compiled, tuple(map(numba.typeof, args)))
                _CALLED.append(self)
            small_job, _, wait = CURRENT.get()
            small_for = small_job - sum(each.interpreter.work for each in _CALLED)
            limit = max(wait * self.cost, self.interpreter.work + small_for)
            try:
                result = self.interpreter.run(args, limit)
            except _NOT_FOR_PYTHON:
                pass
            else:
                if small_for <= 0:
                    _place_orders(but=None)
                return result
            self.compile()
        return super().__call__(*args)

    def compile(self) -> None:
        """Stop interpreting. The spare cores meanwhile take the kernels that may be next."""
        announce()
        _place_orders(but=self)
        for order in foreseen([each.compiled.__name__ for each in _CALLED]):
            if is_cold(order.kernel):
                workshop().place(order)
        workshop().wait_for(self.order)
        try:
            self.order.fill()
        except Exception as error:
            raise cannot_compile(f"the kernel {self.compiled.__name__}") from error
        self.is_interpreted = False


def _place_orders(but: Cold | None) -> None:
    share = CURRENT.get().order
    for each in _CALLED:
        if each is not but and each.is_interpreted and each.interpreter.work >= share * each.cost:
            workshop().place(each.order)


def compile_all_called() -> None:
    """Compile every kernel that is being interpreted, on all cores, and end the workers."""
    try:
        with patience(NONE):
            if cold := [each for each in _CALLED if each.is_interpreted]:
                announce()
                _place_orders(but=None)
                workshop().help_out()
            for each in cold:
                each.compile()
    finally:
        workshop().close()
