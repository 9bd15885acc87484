"""``python -m qtorch.cli``, for where the ``qtorch`` script is not on the path."""

import sys

from qtorch.cli import main

if __name__ == "__main__":
    sys.exit(main())
