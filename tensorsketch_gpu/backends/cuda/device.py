"""Whether the GPU can be used, and what it is."""

import cupy

from .generator import uniform

_INSUFFICIENT_DRIVER = 35
_LIBRARIES = "Install CUDA's libraries with CuPy: pip install 'cupy-cuda13x[ctk]' (or cuda12x)"


def _version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _device_problem() -> str | None:
    runtime = cupy.cuda.runtime
    try:
        return None if runtime.getDeviceCount() else "the NVIDIA driver sees no GPU"
    except runtime.CUDARuntimeError as error:
        if error.status != _INSUFFICIENT_DRIVER:
            return f"CUDA finds no usable GPU ({error}). Check nvidia-smi and CUDA_VISIBLE_DEVICES"
    if driver := runtime.driverGetVersion():
        return (
            f"the NVIDIA driver supports only CUDA {_version(driver)}, too old for this CuPy. "
            "Update it, or install cupy-cuda12x[ctk] in place of cupy-cuda13x"
        )
    return "CuPy is installed, but no NVIDIA driver is; it needs a GPU that nvidia-smi shows"


def diagnose() -> str | None:
    """What is missing, or None. A device that counts may still lack the compiler or libraries."""
    if tuple(map(int, cupy.__version__.split(".")[:2])) < (14, 1):
        return f"CuPy {cupy.__version__} is older than 14.1; upgrade it"
    if problem := _device_problem():
        return problem
    steps = {
        "NVRTC cannot build a kernel for this GPU": lambda: uniform(0, 0, 1),
        "cuBLAS does not work": lambda: cupy.eye(2) @ cupy.eye(2),
        "cuSOLVER does not work": lambda: cupy.linalg.eigh(cupy.eye(2))[0],
    }
    for failure, step in steps.items():
        try:
            step().get()
        except MemoryError:
            return None  # it may be free again by the next call, which will say if it is not
        except Exception as error:
            return f"{failure} ({type(error).__name__}: {error}). {_LIBRARIES}"
    return None


def describe_device() -> str:
    runtime = cupy.cuda.runtime
    properties = runtime.getDeviceProperties(cupy.cuda.Device().id)
    return (
        f"{properties['name'].decode()}, compute capability {properties['major']}."
        f"{properties['minor']}, {properties['totalGlobalMem'] / 2**30:.1f} GiB; CUDA driver "
        f"{_version(runtime.driverGetVersion())}, runtime {_version(runtime.runtimeGetVersion())}"
    )
