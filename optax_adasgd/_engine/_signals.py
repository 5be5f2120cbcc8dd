"""Puts off Ctrl-C and SIGTERM until a job has saved its runs, and loses no Ctrl-C."""

import _thread
import contextlib
import faulthandler
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import jax

_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Stop:
    """Remembers a signal that asks the job to stop.

    Attributes:
        number: The signal's number; 0 if none has come.
    """

    def __init__(self) -> None:
        self.number = 0

    def handle(self, number: int, frame: FrameType | None) -> None:
        """Notes a signal. A second Ctrl-C does not wait for the job."""
        if number == signal.SIGINT and self.number:
            raise KeyboardInterrupt
        self.number = number

    def raise_if_asked(self) -> None:
        """Raises the exception that stands for the signal, if one has come."""
        if self.number == signal.SIGINT:
            raise KeyboardInterrupt
        if self.number:
            raise SystemExit(128 + self.number)


def _has_a_handler_in_c(number: int) -> bool:
    """Whether a signal is caught, even by a handler that Python did not set.

    Only Linux tells. Elsewhere the answer is False.
    """
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return False
    # The caught signals as a mask in hexadecimal, whose lowest bit is signal 1.
    line = re.search(r"SigCgt:\s*(\w+)", status)
    caught = int(line[1], 16) if line else 0
    bit = 1 << (number - 1)
    return caught & bit != 0


@contextlib.contextmanager
def _keeping_the_handler_in_c(number: int) -> Iterator[None]:
    """Puts a signal's present handler back on exit, although Python does not know it.

    `signal.signal` can restore only a handler that Python has set. `faulthandler`
    remembers the one that it replaces, whoever set it. That is all it is used for here.
    """
    with Path(os.devnull).open("w") as nowhere:
        faulthandler.register(number, nowhere)
        try:
            yield
        finally:
            faulthandler.unregister(number)


def _take_over(number: signal.Signals, stop: Stop, stack: contextlib.ExitStack) -> None:
    """Gives a signal to `stop` until `stack` closes, unless the program handles it."""
    if signal.getsignal(number) != _DEFAULTS[number]:
        return
    if number == signal.SIGTERM and _has_a_handler_in_c(number):
        if not jax.distributed.is_initialized():
            return
        # `jax.distributed` catches SIGTERM, and so lets a job run until it is killed.
        stack.enter_context(_keeping_the_handler_in_c(number))
    signal.signal(number, stop.handle)
    stack.callback(_restore, number, stop)


def _restore(number: signal.Signals, stop: Stop) -> None:
    """Puts the default handler back, unless the program has set another since."""
    if signal.getsignal(number) == stop.handle:
        signal.signal(number, _DEFAULTS[number])


@contextlib.contextmanager
def deferring_signals() -> Iterator[Stop]:
    """Notes SIGINT and SIGTERM in a `Stop`, and lets them take effect on exit.

    No handler changes on any other thread than the main one.
    """
    stop = Stop()
    try:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _DEFAULTS:
                    _take_over(number, stop, stack)
            yield stop
    finally:
        # A single process dies here, as SIGTERM would have killed it, and runs no more
        # `finally` blocks. With several processes, each must first tell the others, so
        # it gets SystemExit below.
        if stop.number == signal.SIGTERM and jax.process_count() == 1:
            signal.raise_signal(signal.SIGTERM)
    stop.raise_if_asked()


@contextlib.contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Sends a Ctrl-C again if Python has dropped it.

    Python ignores an exception in a finalizer, or in a garbage collector's callback.
    JAX has such a callback, and a Ctrl-C during a collection is raised within it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous_hook = sys.unraisablehook
    timers: list[threading.Timer] = []

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            # A little later, or it would be raised within this hook and dropped again.
            timers.append(threading.Timer(0.01, _thread.interrupt_main))
            timers[-1].start()
        else:
            previous_hook(dropped)

    sys.unraisablehook = hook
    try:
        yield
        for timer in timers:
            timer.join()
    finally:
        sys.unraisablehook = previous_hook
