"""No loop beats pocketfft or a plain product; `for_each` spreads these over the threads."""

from ..numpy.spectra import irfft, multiply_spectra, rfft

__all__ = ["irfft", "multiply_spectra", "rfft"]
