"""A handler of XLA's typed foreign function interface (FFI), in Python.

The structures follow `xla/ffi/api/c_api.h`, which comes with jaxlib, as far as they are read.
"""

import ctypes
import operator
import threading
from collections.abc import Callable, Generator
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any, NamedTuple

import jax

_ABI_VERSION = 0, 3
_METADATA_EXTENSION = 1
_INTERNAL_ERROR = 13
_Function = CFUNCTYPE(c_void_p, c_void_p)  # from its arguments to an error, or null


class _Header(Structure):
    """Most structures begin with this."""

    _fields_ = [("struct_size", c_size_t), ("extension_start", c_void_p)]


class _Version(_Header):
    _fields_ = [("major", c_int), ("minor", c_int)]


class _Metadata(Structure):
    _fields_ = [("struct_size", c_size_t), ("api_version", _Version)]


class _Extension(Structure):
    _fields_ = [
        ("struct_size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    ]


class _Api(_Header):
    _fields_ = [
        ("api_version", _Version),
        ("internal_api", c_void_p),
        ("error_create", _Function),
        ("error_get_message", _Function),
        ("error_destroy", _Function),
        ("handler_register", _Function),
        ("stream_get", _Function),
    ]


class _ErrorCreateArgs(_Header):
    _fields_ = [("message", c_char_p), ("errc", c_int)]


class _StreamGetArgs(_Header):
    _fields_ = [("ctx", c_void_p), ("stream", c_size_t)]


class _Buffer(_Header):
    _fields_ = [("dtype", c_int), ("data", c_size_t)]


class _Buffers(_Header):
    _fields_ = [("size", c_int64), ("types", c_void_p), ("items", POINTER(POINTER(_Buffer)))]


class _ByteSpan(Structure):
    _fields_ = [("ptr", c_void_p), ("len", c_size_t)]


class _Scalar(Structure):
    _fields_ = [("dtype", c_int), ("value", POINTER(c_int64))]


class _Attributes(_Header):
    _fields_ = [
        ("size", c_int64),
        ("types", c_void_p),
        ("names", POINTER(POINTER(_ByteSpan))),
        ("items", POINTER(POINTER(_Scalar))),
    ]


class _CallFrame(_Header):
    _fields_ = [
        ("api", POINTER(_Api)),
        ("ctx", c_void_p),
        ("stage", c_int),
        ("args", _Buffers),
        ("rets", _Buffers),
        ("attrs", _Attributes),
    ]


class ForeignCall(NamedTuple):
    stream: int  # zero on a CPU
    addresses: list[int]  # of the arguments, and then of the results
    attributes: dict[str, int]  # each of which must be an int64


class _Handler:
    """Calls `execute`, and returns any exception as an error of XLA."""

    def __init__(self, execute: Callable[[ForeignCall], None], *, has_streams: bool) -> None:
        self._execute = execute
        self._has_streams = has_streams
        self._api: Any = None

    def _handled(self, address: int) -> int | None:
        frame = _CallFrame.from_address(address)
        extension = frame.extension_start and _Extension.from_address(frame.extension_start)
        if extension and extension.type == _METADATA_EXTENSION:
            version = extension.metadata.contents.api_version
            version.major, version.minor = _ABI_VERSION
            return None
        self._api = _Api.from_address(ctypes.addressof(frame.api.contents))
        request = _StreamGetArgs(ctypes.sizeof(_StreamGetArgs), None, frame.ctx)
        if self._has_streams and (error := self._api.stream_get(ctypes.byref(request))):
            return error
        buffers = (x for some in (frame.args, frame.rets) for x in some.items[: some.size])
        count = frame.attrs.size
        names = (ctypes.string_at(x[0].ptr, x[0].len).decode() for x in frame.attrs.names[:count])
        attributes = dict(
            zip(names, (x[0].value[0] for x in frame.attrs.items[:count]), strict=True)
        )
        self._execute(ForeignCall(request.stream, [x[0].data for x in buffers], attributes))
        return None

    def replies(self) -> Generator[int | None, int]:
        """Send it the address of each call frame.

        A function would not do. A pending Ctrl-C is raised as one is entered, outside any `try`,
        and ctypes would then tell XLA nothing. A generator is resumed inside its `try`.
        """
        reply = None
        while True:
            try:
                while True:
                    reply = self._handled((yield reply))
            except GeneratorExit:
                return
            except BaseException as error:
                message = f"A generated kernel was not launched: {error!r}".encode()
                size = ctypes.sizeof(_ErrorCreateArgs)
                arguments = _ErrorCreateArgs(size, None, message, _INTERNAL_ERROR)
                reply = self._api.error_create(ctypes.byref(arguments))


class _ForEachThread(threading.local):
    """Calling it resumes this thread's own generator, and runs no other Python."""

    def __init__(self, handler: _Handler) -> None:
        replies = handler.replies()
        next(replies)
        self.send = replies.send

    __call__: Any = property(operator.attrgetter("send"))


_registered: list[Any] = []  # XLA holds only their addresses.


def register(name: str, platform: str, execute: Callable[[ForeignCall], None]) -> None:
    """Make `execute` the target of `jax.ffi.ffi_call(name, ...)` on this platform."""
    function = _Function(_ForEachThread(_Handler(execute, has_streams=platform != "cpu")))
    _registered.append(function)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform=platform)
