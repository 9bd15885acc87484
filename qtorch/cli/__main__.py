"""``python -m qtorch.cli``, for where the ``qtorch`` script is not on the path."""

import sys

from qtorch.cli._launcher import launch

if __name__ == "__main__":
    sys.exit(launch())
