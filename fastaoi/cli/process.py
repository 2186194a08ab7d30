"""What every command shares as a process: exit codes, Ctrl-C, and notices on stderr."""

import atexit
import gc
import logging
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
from fastaoi.errors import InputError, InputTypeError

_INTERRUPTED = 130
_GRACE_SECONDS = 0.7


class Refusal(click.ClickException):
    exit_code = 2


@contextmanager
def owning_the_process() -> Iterator[None]:
    """What only the `fastaoi` program may do, and no host that calls `main`: tune the process, and end it."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    # Loading numba makes some 100,000 lasting objects. Searching them for cycles takes a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    logging.disable(logging.CRITICAL)  # Dask logs a traceback for each lost connection, which we report once
    with _prompt_interrupt():
        yield


@contextmanager
def command_context() -> Iterator[None]:
    """Turn what a user can mend into a message and an exit code. A bug keeps its traceback."""
    try:
        with progress.reporting():
            yield
    except BrokenPipeError:
        raise  # click ends quietly
    except (InputError, InputTypeError, OSError, ImportError) as error:
        raise Refusal(str(error)) from None
    except MemoryError:
        raise Refusal("this ran out of memory. Use a smaller model or fewer points.") from None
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
