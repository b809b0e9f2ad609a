"""SHA-256 checksums in stored files, by which damage anywhere in them shows on loading."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

_MARKER = b"\njaxplankton sha256 "
CHECKSUM_LENGTH = len(_MARKER) + 2 * hashlib.sha256().digest_size


def _checksum(contents: bytes, name: str) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(contents)
    return _MARKER + digest.hexdigest().encode()


def append_checksum(contents: bytes, name: str = "") -> bytes:
    """Return the contents, followed by a checksum of them and of any name that they go by."""
    return contents + _checksum(contents, name)


def ends_in_checksum(stored: bytes) -> bool:
    """Whether the last bytes have the form of a checksum, be it right or wrong."""
    return stored[-CHECKSUM_LENGTH:].startswith(_MARKER)


def verified_contents(stored: bytes, name: str = "") -> bytes | None:
    """Undo `append_checksum`, or return None if the checksum is wrong or missing."""
    contents = stored[:-CHECKSUM_LENGTH]
    return contents if stored[-CHECKSUM_LENGTH:] == _checksum(contents, name) else None


def json_checksum(document: Mapping[str, Any]) -> str:
    """Return the checksum that belongs under the key "checksum" of a parsed JSON document.

    It covers the values and not their text, so indenting the file does not count as damage.
    """
    covered = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(covered).encode()).hexdigest()
