"""The TensorSketch of each row's tensor power, a step at a time."""

from ..protocol import Array, Backend, Hashes


def sketch_power(ops: Backend, rows: Array, hashes: Hashes, out: Array) -> None:
    size, tables = out.shape[1], (Hashes(b[None], s[None]) for b, s in zip(*hashes))
    parts = [ops.countsketch_dense(rows[None], table, size).T for table in tables]
    if len(parts) == 1:
        out[...] = parts[0]
        return
    spectra = [ops.rfft(ops.xp.ascontiguousarray(part)) for part in parts]
    out[...] = ops.irfft(ops.multiply_spectra(spectra), (size,))
