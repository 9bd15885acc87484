"""A CUDA driver that launches nothing, so that Triton compiles and launches with no GPU."""

import ctypes
import os
import subprocess
from collections.abc import Callable
from pathlib import Path

_LIBRARY = "libcuda.so.1"

# What Triton's launcher calls, by the name and then the arguments and the body. Each succeeds.
_ANSWERS = {
    "cuCtxGetCurrent": ("void **context", "*context = &launches"),
    "cuModuleLoadData": ("void **module", "*module = &launches"),
    "cuModuleGetFunction": ("void **function", "*function = &launches"),
    "cuPointerGetAttribute": ("void **address, int kind, void *pointer", "*address = pointer"),
    # Only the shared memory matters, and this is an H100's.
    "cuDeviceGetAttribute": ("int *value", "*value = 227 * 1024"),
    # Attribute 0 is the most threads in a block.
    "cuFuncGetAttribute": ("int *value, int attribute", "*value = attribute ? 0 : 1024"),
    "cuDriverGetVersion": ("int *version", "*version = 0"),
    "cuStreamIsCapturing": ("void *stream, int *status", "*status = 0"),
    "cuGetErrorString": ("int error, const char **text", '*text = "no GPU"'),
    **dict.fromkeys(["cuLaunchKernel", "cuLaunchKernelEx"], ("void", "launches++")),
    **dict.fromkeys(
        [
            *("cuCtxGetDevice", "cuCtxGetLimit", "cuCtxSetCurrent", "cuCtxSetLimit"),
            *("cuDeviceGet", "cuDevicePrimaryCtxRetain"),
            *("cuFuncSetAttribute", "cuFuncSetCacheConfig", "cuModuleUnload"),
        ],
        ("void", ""),
    ),
}


def build(folder: Path) -> dict[str, str]:
    """Compile the driver into a folder. The result is the environment of a process that uses it."""
    functions = [f"int {name}({a}) {{ {body}; return 0; }}" for name, (a, body) in _ANSWERS.items()]
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", f"-Wl,-soname,{_LIBRARY}"]
    command += ["-o", str(folder / _LIBRARY), "-x", "c", "-"]
    subprocess.run(command, input="\n".join(["long launches;", *functions]), text=True, check=True)
    (folder / "libcuda.so").symlink_to(_LIBRARY)
    libraries = os.pathsep.join(filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")]))
    return os.environ | {
        "LD_LIBRARY_PATH": libraries,
        "TRITON_LIBCUDA_PATH": str(folder),
        "TRITON_INTERPRET": "0",
        "CUDA_VISIBLE_DEVICES": "",
    }


def activate(generation: int = 90) -> Callable[[], int]:
    """Give Triton that driver, as a GPU of this generation. The result counts the launches."""
    import triton
    from triton.backends.nvidia.driver import CudaDriver

    library = ctypes.CDLL(str(Path(os.environ["TRITON_LIBCUDA_PATH"], _LIBRARY)))
    driver = CudaDriver()
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda device=0: 0
    driver.get_device_capability = lambda device: divmod(generation, 10)
    triton.runtime.driver.set_active(driver)
    return lambda: ctypes.c_long.in_dll(library, "launches").value
