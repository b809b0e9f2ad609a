"""The library's remedies in the words of the command line, and hints for words that fit nowhere."""

import difflib
import itertools
import re
import shlex
from collections.abc import Collection, Sequence

_FLAGS = {"columns": "--column", "bounds": "--bound"}
_ITEM = r"""'(?:[^'\\]|\\.)*'|"[^"]*"|-?\d+(?:\.\d+)?|True|False"""
_VALUE = rf"(?:{_ITEM})|[(\[{{](?:(?:{_ITEM})[,:]? ?)+[)\]}}]"
_ADVICE = r"\b(?:[Pp]ass|[Rr]aise|smaller|larger|or|and) "
_BARE = "dt|rtol|max_steps|max_modes|segments"
# Quoted text is the user's own, and is matched only so that it is passed over.
_REMEDY = re.compile(
    rf"(?<![\w=])'[^']*'(?!\w)|(?<![\w-])(?P<name>[a-z_]+)=(?P<value>{_VALUE})?(?![\w-])"
    rf"|(?P<advice>{_ADVICE})(?P<bare>{_BARE})\b(?!=)"
)
_TAKE_LISTS = ("--free", "--drifting", "--stats", "--time", "--long", "--by")
_DATA = re.compile(r".*\.(csv|tsv|txt|dat|xlsx|nc|sb|rdb)", re.IGNORECASE)


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def _spelt(flag: str, value: str) -> str:
    items = [x[1:-1] if x[0] in "'\"" else x for x in re.findall(_ITEM, value)]
    if value in ("True", "False"):
        return flag if value == "True" else f"--no-{flag[2:]}"
    if value.startswith("{"):
        pairs = map("=".join, zip(items[::2], items[1::2], strict=False))
        return shlex.join([flag, *pairs])
    return shlex.join([flag, ",".join(items)] if items else [flag])


def as_flags(message: str, flags: Collection[str]) -> str:
    """With `dayfirst=True` as `--dayfirst`, wherever the command has such a flag."""

    def respelt(match: re.Match[str]) -> str:
        name = match["name"] or match["bare"]
        if not name or _flag(name) not in flags:
            return match[0]
        return (match["advice"] or "") + _spelt(_flag(name), match["value"] or "")

    return _REMEDY.sub(respelt, message)


def hint_for(strays: Sequence[str], words: Sequence[str], flags: Collection[str]) -> str:
    """What was likely meant, where these words were left over."""
    for stray in (x for x in strays if x.startswith("--")):
        name, _, value = stray[2:].partition("=")
        if close := difflib.get_close_matches(f"--{name}", flags, 1, 0.82):
            return f"Did you mean {close[0]}?"
        value = value or "".join(words[words.index(stray) + 1 :][:1])
        if "--set" in flags and value and not value.startswith("--"):
            flag = "--vary" if ":" in value and "--vary" in flags else "--set"
            return f"For a parameter of the model, write {flag} {name}={value}."
    for place, word in enumerate(words):
        listed = list(itertools.takewhile(re.compile(r"[\w.]+,?").fullmatch, words[place + 1 :]))
        listed = [x.strip(",") for x in listed if not _DATA.fullmatch(x)]
        if word in _TAKE_LISTS and len(listed) > 1:
            return f"Join a list with commas, as in {word} {','.join(listed[: 1 + len(strays)])}."
    if "=" in strays[0] and "--set" in flags:
        return f"For a parameter of the model, write --set {strays[0]}."
    return ""


def are_swapped(model: str, data: str) -> bool:
    return bool(_DATA.fullmatch(model)) and not _DATA.fullmatch(data)
