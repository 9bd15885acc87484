"""Every kernel: its arguments, the sizes that it assumes, and its backends.

The body of a function here computes nothing: it tells the gate the call's size and whether its
operands fit. Calling the kernel gives the backend's result, or None if the gate declines. New
results are contiguous, unless a docstring names another layout.
"""

from qtorch._kernels.catalog.products import block_form as block_form
from qtorch._kernels.catalog.products import block_form_gradients as block_form_gradients
from qtorch._kernels.catalog.products import broadcast_multiply as broadcast_multiply
from qtorch._kernels.catalog.products import eight_gradients as eight_gradients
from qtorch._kernels.catalog.products import eight_product as eight_product
from qtorch._kernels.catalog.products import expand as expand
from qtorch._kernels.catalog.products import expand_window as expand_window
from qtorch._kernels.catalog.products import fold as fold
from qtorch._kernels.catalog.products import fold_window as fold_window
from qtorch._kernels.catalog.products import gather as gather
from qtorch._kernels.catalog.products import multiply as multiply
from qtorch._kernels.catalog.products import multiply_gradients as multiply_gradients
from qtorch._kernels.catalog.products import spread as spread
from qtorch._kernels.catalog.products import spread_temporarily as spread_temporarily
from qtorch._kernels.catalog.updates import AdamSettings as AdamSettings
from qtorch._kernels.catalog.updates import adam_update as adam_update
from qtorch._kernels.catalog.updates import run_filter as run_filter
from qtorch._kernels.catalog.updates import run_lms as run_lms
