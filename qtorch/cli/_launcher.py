"""The ``qtorch`` script's entry, which stops cleanly from its first moment.

It is also installed outside the package, as ``_qtorch_launcher``, since importing the package
takes torch's seconds. So it imports nothing of qtorch until the signals are in hand.
"""

import os
import signal
import sys
from contextlib import suppress

_STOPS = {signal.SIGINT: b"\nqtorch: interrupted\n", signal.SIGTERM: b"\nqtorch: terminated\n"}


def launch() -> int:
    usual = {number: signal.getsignal(number) for number in _STOPS}
    for number, handler in usual.items():
        if handler != signal.SIG_IGN:
            signal.signal(number, _stop)
    from qtorch.cli import _TRAINER_COMMANDS, main

    if sys.argv[1:2] and sys.argv[1] in _TRAINER_COMMANDS:  # Lightning stops these itself
        for number, handler in usual.items():
            signal.signal(number, handler)
    return main()


def _stop(number: int, _: object) -> None:
    """An exception could be swallowed, by Lightning, an import or a compiler's callback."""
    message = _STOPS[signal.Signals(number)]
    with suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
    with suppress(OSError):
        os.write(2, message if os.isatty(2) else message.lstrip())  # below any bar
    os._exit(128 + number)
