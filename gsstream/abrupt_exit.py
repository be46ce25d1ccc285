"""What must be done even if the process ends without unwinding, such as ending a transmission."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

_FATAL_SIGNALS = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGALRM")
_actions: list[Callable[[], None]] = []


def prepare_for_abrupt_exit() -> None:
    for action in _actions.copy():
        with contextlib.suppress(Exception):  # The other actions are as urgent.
            action()


def _on_signal(number: int, frame: object) -> None:
    prepare_for_abrupt_exit()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextlib.contextmanager
def before_abrupt_exit(action: Callable[[], None]) -> Iterator[None]:
    """Within this, a signal that would end the process at once calls `action` first.

    Only the main thread can arrange that. Signals that are handled or ignored stay so.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in _FATAL_SIGNALS if is_main and hasattr(signal, name)]
    taken = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    _actions.append(action)
    for number in taken:
        signal.signal(number, _on_signal)
    try:
        yield
    finally:
        _actions.remove(action)
        for number in taken:
            if signal.getsignal(number) is _on_signal:
                with contextlib.suppress(ValueError):  # In another thread; the handler may stay.
                    signal.signal(number, signal.SIG_DFL)
