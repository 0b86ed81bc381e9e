"""The emulated machine: two GPUs, their memory, and counts of what a real one would wait for."""

import collections
import threading


class EmulationError(AssertionError):
    """Something that a real GPU would do silently and wrongly."""


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(
            f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes)."
        )


class _Current(threading.local):
    id = 0


class _Machine:
    def __init__(self):
        self.current = _Current()
        self.capacity = 2**33
        self.used = self.peak = 0
        self.pooled = 0  # freed, but kept from other libraries until the pool lets go
        self.pinned = 0  # host memory that uploads have locked, which CuPy keeps
        self.seed = 0  # of the order in which blocks and threads run; advances with each launch
        # launches (ours and CuPy's), solver calls, waits, uploads, downloads, and their bytes
        self.counts = collections.Counter()
        self.traffic = None  # to count each kernel's, make this a defaultdict(Counter)
        self.launched = collections.Counter()

    def require(self, size):
        if self.used + size > self.capacity:
            raise OutOfMemoryError(size, self.used)
        self.peak = max(self.peak, self.used + size)

    def allocate(self, size):
        self.require(size)
        self.used, self.pooled = self.used + size, max(self.pooled - size, 0)

    def release(self, size):
        self.used, self.pooled = self.used - size, self.pooled + size


device = _Machine()


class Device:
    # One multiprocessor, so that grid-stride loops do stride.
    attributes = {"MultiProcessorCount": 1, "SingleToDoublePrecisionPerfRatio": 32}  # noqa: RUF012

    def __init__(self, device=None):
        self.id = globals()["device"].current.id if device is None else device

    def __enter__(self):
        self._outer, device.current.id = device.current.id, self.id
        return self

    def __exit__(self, *exception):
        device.current.id = self._outer

    def synchronize(self):
        device.counts["waits"] += 1
