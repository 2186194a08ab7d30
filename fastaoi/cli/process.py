"""What every command shares as a process: exit codes, Ctrl-C, and notices on stderr."""

import atexit
import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from fastaoi import progress

_INTERRUPTED = 130
_GRACE_SECONDS = 0.7


class Refusal(click.ClickException):
    exit_code = 2


@contextmanager
def command_context() -> Iterator[None]:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    # Loading numba makes some 100,000 lasting objects. Searching them for cycles takes a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        with progress.reporting(), progress.announcing_compilation(), _prompt_interrupt():
            yield
    except BrokenPipeError:
        raise  # click ends quietly
    except (ValueError, TypeError, OSError, ImportError) as error:
        raise Refusal(str(error)) from None
    except MemoryError:
        raise Refusal("this ran out of memory. Lower k or the number of points, or use --engine reduced.") from None
    except KeyboardInterrupt:
        _say_interrupted()
        raise click.exceptions.Exit(_INTERRUPTED) from None


def _say_interrupted() -> None:
    print("\nInterrupted.", file=sys.stderr, flush=True)


@contextmanager
def _prompt_interrupt() -> Iterator[None]:
    """End the process soon after Ctrl-C, even inside native code such as SuperLU. Every write is safe against that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    unwound = threading.Event()

    def watch() -> None:
        with receiver:
            while signals := receiver.recv(16):
                if signal.SIGINT in signals:
                    time.sleep(_GRACE_SECONDS)
                    if not unwound.is_set():
                        _say_interrupted()
                    os._exit(_INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
    previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        unwound.set()
        signal.set_wakeup_fd(previous)
        sender.close()
