"""Helpers: the named steps of a kernel.

numba would optimise each step and turn it into machine code, and then do so again within each of its callers. That
triples the wait for a first solve. A helper stays raw until the kernel that uses it is compiled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import njit, types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])


def helper(function: F, tiny: bool = False) -> F:
    """Let bare kernels and helpers call `function`. It cannot allocate. Called from Python, it runs uncompiled."""

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[types.Type, ...], keywords: object) -> Any:
            return _translate(function, tuple(map(types.unliteral, arguments)), tiny).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, call: Any, arguments: list[Any]) -> Any:
        translated = _translate(function, call.args, tiny)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, call, arguments)

    infer_global(function, types.Function(Typing))
    return function


def tiny_helper(function: F) -> F:
    """A helper that does so little that passing its arguments would cost more. The compiler inlines it."""
    return helper(function, tiny=True)


def inlined(function: F) -> F:
    """A form of `function` that is copied into its compiled caller. Unlike a helper, it can return part of an array."""
    return njit(inline="always")(function)


@cache
def _translate(function: Callable[..., Any], arguments: tuple[types.Type, ...], tiny: bool) -> compiler.CompileResult:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.fastmath = False, "numpy", FastMathOptions({"contract"})
    flags.forceinline = tiny
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _RawLibrary(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)


class _RawLibrary(JITCodeLibrary):
    """Holds code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The kernel optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
