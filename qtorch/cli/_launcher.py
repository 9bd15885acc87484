"""The ``qtorch`` script's entry point, which handles Ctrl-C and SIGTERM from the very start.

Importing qtorch imports torch, which takes seconds. So this module is also installed outside the
package, as ``_qtorch_launcher``, and imports qtorch only after it has set its signal handlers.
"""

import os
import signal
import sys
from contextlib import suppress
from typing import Any

_STOPS = {signal.SIGINT: b"\nqtorch: interrupted\n", signal.SIGTERM: b"\nqtorch: terminated\n"}


def launch() -> int:
    usual = {number: signal.getsignal(number) for number in _STOPS}
    stopping = {number: _stop for number, handler in usual.items() if handler != signal.SIG_IGN}
    _install(stopping)
    from qtorch.cli import main
    from qtorch.cli._parser import TRAINER_COMMANDS

    if sys.argv[1:2] and sys.argv[1] in TRAINER_COMMANDS:  # Lightning stops these itself
        _install(usual)
    status = main()
    _install(stopping)  # Python takes a second to unload torch
    return status


def _install(handlers: dict[signal.Signals, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _stop(number: int, _: object) -> None:
    """Exit at once, since Lightning, an import or a compiler could swallow an exception."""
    message = _STOPS[signal.Signals(number)]
    with suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
    with suppress(OSError):
        os.write(2, message if os.isatty(2) else message.lstrip())  # below a progress bar
    for tidy in getattr(sys.modules.get("qtorch._core.outputs"), "UNFINISHED", ()):
        tidy()
    os._exit(128 + number)
