"""What every other package builds on. Import from the module that owns the name."""

from .._precision import prefer_64_bits

prefer_64_bits()
