"""The sampler behind each method's name."""

from ..backends.memory import require_memory
from .conditional import ConditionalSampler
from .designs import Design
from .product import ProductSampler
from .rows import RowSampler

METHODS = ("product-leverage", "hybrid-leverage", "sketched-leverage", "exact-leverage")


def make_sampler(
    design: Design,
    method: str,
    samples: int,
    width: int,
    *,
    sketch_size: int | None = None,
    threshold: float | None = None,
) -> RowSampler:
    """A sampler of rows that have up to `width` entries."""
    ops = design.ops
    needed = 8 * samples * (4 * width + 32)
    require_memory(ops, needed, f"drawing {samples} rows of length {width}", "use fewer samples")
    if method == "product-leverage":
        return ProductSampler(ops, samples)
    if method == "hybrid-leverage":
        return ProductSampler(ops, samples, 1 / samples if threshold is None else threshold)
    if method == "sketched-leverage":
        # The theory asks for a multiple of width² rows.
        sketch_size = sketch_size or max(min(16 * width**2, 2**14), 1024, 16 * width)
    else:
        sketch_size = None
    needed = 32 * width * (width**2 + 2 * (sketch_size or 0))
    require_memory(ops, needed, f"{method} on rows of length {width}", "use product-leverage")
    return ConditionalSampler(design, samples, sketch_size)
