"""Every kernel: its arguments, the sizes that it assumes, and its backends.

A body here only describes a call to the gate. Calling the kernel gives the backend's result, or
None if the gate declines. New results are contiguous.
"""

from qtorch._kernels.catalog.products import eight_gradients as eight_gradients
from qtorch._kernels.catalog.products import eight_product as eight_product
from qtorch._kernels.catalog.products import expand as expand
from qtorch._kernels.catalog.products import fold as fold
from qtorch._kernels.catalog.products import gather as gather
from qtorch._kernels.catalog.products import multiply as multiply
from qtorch._kernels.catalog.products import spread as spread
from qtorch._kernels.catalog.products import spread_temporarily as spread_temporarily
from qtorch._kernels.catalog.updates import AdamSettings as AdamSettings
from qtorch._kernels.catalog.updates import adam_update as adam_update
from qtorch._kernels.catalog.updates import run_filter as run_filter
