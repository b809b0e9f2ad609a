"""Compiling a generated kernel, and launching it from inside a program of XLA."""

from ._launch import can_launch, in_kernel
from ._toolchain import ToolchainError
