"""Registers a helper so that it is optimised only once, within the kernel that uses it.

`register_jitable` also optimises each helper alone, and turns it into machine code. That takes a kernel over twice
as long to compile. This module rests on numba's private names, and `helpers` does without it if one is gone.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def register(name: Callable[..., Any], body: Callable[..., Any], inline: bool) -> None:
    """In compiled code, let a call of `name` run `body`."""

    class Typing(AbstractTemplate):
        key = staticmethod(name)

        def generic(self, arguments: tuple[types.Type, ...], keywords: object) -> Any:
            return _translate(body, tuple(map(types.unliteral, arguments)), inline).signature

    infer_global(name, types.Function(Typing))

    @lower_builtin(name, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, call: Any, arguments: list[Any]) -> Any:
        translated = _translate(body, call.args, inline)
        context.add_linking_libs([translated.library, *translated.library.needs])
        return context.call_internal(builder, translated.fndesc, call, arguments)


@cache
def _translate(body: Callable[..., Any], arguments: tuple[types.Type, ...], inline: bool) -> Any:
    flags = Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
    typing, target = cpu_target.typing_context, cpu_target.target_context
    return compile_extra(typing, target, body, arguments, None, flags, {}, _RawLibrary(target.codegen(), body.__name__))


class _RawLibrary(JITCodeLibrary):
    """Holds code that is only ever linked into other code."""

    needs: tuple[Any, ...] = ()
    """The code that it calls, callers first. Only the kernel links it, or each level of helpers would copy it again."""

    def add_linking_library(self, library: Any) -> None:
        self.needs += (library,)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The kernel optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
