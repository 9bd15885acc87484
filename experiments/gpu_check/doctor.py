"""A share of the doctor's checks, which take minutes in one process: ``DEVICE INDEX COUNT``."""

import sys

from qtorch._cases import cases_for
from qtorch._doctor.check import examine
from qtorch._doctor.precisions import precisions_of
from qtorch._kernels import trust
from qtorch.cli._device import read_device


def main(name: str, index: str, count: str) -> int:
    device, failed = read_device(name), 0
    checks = cases_for(device)[int(index) :: int(count)]
    for check in checks:
        errors, backend, faults = examine(check, device, precisions_of(device))
        found = [f"{name} {error:.0e}" for name, error in errors.items() if error is not None]
        lines = [f"{check.name}, by {backend}: {', '.join(found)}"]
        lines += [f"FAILED {check.name}, in {fault}" for fault in faults]
        sys.stdout.write("\n".join(lines) + "\n")  # in one piece, as the shares have one log
        failed += bool(faults)
    for kernel, fault in trust.FAULTS.items():
        print(f"FAILED The kernel for {kernel} {fault}")
    print(f"RESULT {len(checks) - failed} of {len(checks)} passed")
    return int(bool(failed or trust.FAULTS))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
