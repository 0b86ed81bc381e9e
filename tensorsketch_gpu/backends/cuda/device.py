"""Whether the GPU can be used, and what it is."""

from importlib import metadata

import cupy

from .generator import uniform

_INSUFFICIENT_DRIVER = 35
_LIBRARIES = "Install CUDA's libraries with CuPy: pip install 'cupy-cuda13x[ctk]' (or cuda12x)"
# What the libraries raise when there is no room for a handle or a module.
_MAY_PASS = ("CUBLASError", "CUSOLVERError", "CUDADriverError", "CUDARuntimeError")

_settled: list[str | None] = []


def _settle(problem: str | None) -> str | None:
    """Keep a diagnosis that cannot change while this process runs."""
    _settled[:] = [problem]
    return problem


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


def _installation_problem() -> str | None:
    if tuple(map(int, cupy.__version__.split(".")[:2])) < (14, 1):
        name = next(iter(metadata.packages_distributions().get("cupy", [])), "cupy-cuda12x")
        return f"CuPy {cupy.__version__} is older than 14.1. Upgrade it: pip install -U {name}"
    return _device_problem() or _compiler_problem()


def _compiler_problem() -> str | None:
    """CuPy takes the newest NVRTC that is installed, even one that its driver cannot serve."""
    try:
        compiler = cupy.cuda.nvrtc.getVersion()[0]
    except Exception as error:
        return f"NVRTC does not load ({type(error).__name__}: {error}). {_LIBRARIES}"
    if compiler == (own := cupy.cuda.runtime.runtimeGetVersion() // 1000):
        return None
    return (
        f"this CuPy is built for CUDA {own}, but finds NVRTC {compiler}, which another package "
        f"such as torch may have brought. Use an environment without it, or uninstall this CuPy "
        f"and install cupy-cuda{compiler}x, if the driver supports CUDA {compiler}"
    )


def diagnose() -> str | None:
    """What is missing, or None. A device that counts may still lack the compiler or libraries."""
    if _settled:
        return _settled[0]
    if problem := _installation_problem():
        return _settle(problem)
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
            problem = f"{failure} ({type(error).__name__}: {error})"
            if type(error).__name__ in _MAY_PASS:
                return f"{problem}. If the GPU is full, free some of it and try again"
            return _settle(f"{problem}. {_LIBRARIES}")
    return _settle(None)


def is_emulated() -> bool:
    """Whether the device is a stand-in, whose times mean nothing."""
    return cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["major"] == 0


def describe_device() -> str:
    runtime = cupy.cuda.runtime
    properties = runtime.getDeviceProperties(cupy.cuda.Device().id)
    return (
        f"{properties['name'].decode()}, compute capability {properties['major']}."
        f"{properties['minor']}, {properties['totalGlobalMem'] / 2**30:.1f} GiB; CUDA driver "
        f"{_version(runtime.driverGetVersion())}, runtime {_version(runtime.runtimeGetVersion())}"
    )
