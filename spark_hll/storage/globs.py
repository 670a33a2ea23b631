"""Hadoop's globs: `*`, `?`, `[a-z]`, `[^a]`, `{a,b}`, and a backslash for an escape."""

import re
from collections.abc import Iterator

from pyarrow import fs

from spark_hll.storage.listing import all_entries

_TOKEN = re.compile(r"\\.|\[[^\]/]+\]|.", re.DOTALL)


def escaped(path: str) -> str:
    """The glob that matches exactly this path."""
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path)


def matches(store: fs.FileSystem, pattern: str) -> list[fs.FileInfo]:
    """The entries that a glob matches. If there are none, the pattern is tried as a plain name."""
    globs = _alternatives(_TOKEN.findall(pattern))
    found = {entry.path: entry for glob in globs for entry in _walk(store, "".join(glob))}
    return list(found.values()) or _existing(store, pattern)


def _alternatives(tokens: list[str]) -> Iterator[list[str]]:
    """Expand the braces, the innermost first."""
    end = tokens.index("}") if "}" in tokens else 0
    starts = [index for index, token in enumerate(tokens[:end]) if token == "{"]
    if not starts:
        yield tokens
        return
    commas = [index for index in range(starts[-1], end) if tokens[index] == ","]
    for before, after in zip([starts[-1], *commas], [*commas, end], strict=True):
        choice = tokens[before + 1 : after]
        yield from _alternatives(tokens[: starts[-1]] + choice + tokens[end + 1 :])


def _walk(store: fs.FileSystem, glob: str) -> list[fs.FileInfo]:
    names = [_TOKEN.findall(name) for name in glob.split("/")]
    has_wildcard = [any(map(_is_wildcard, tokens)) for tokens in names]
    depth = has_wildcard.index(True) if any(has_wildcard) else len(names)
    folder = "/".join("".join(token[-1] for token in tokens) for tokens in names[:depth])
    if depth == len(names):
        return _existing(store, folder)
    try:
        wanted = re.compile("".join(map(_as_regex, names[depth])), re.DOTALL)
        entries = all_entries(store, folder or "/")
    except (re.error, NotADirectoryError):
        return []
    found = [entry for entry in entries if wanted.fullmatch(entry.base_name)]
    if rest := "/".join(map("".join, names[depth + 1 :])):
        folders = [escaped(entry.path) for entry in found if not entry.is_file]
        return [entry for folder in folders for entry in _walk(store, f"{folder}/{rest}")]
    return found


def _existing(store: fs.FileSystem, path: str) -> list[fs.FileInfo]:
    return [entry for entry in store.get_file_info([path]) if entry.type != fs.FileType.NotFound]


def _is_wildcard(token: str) -> bool:
    return token in "*?" or (token[0] == "[" and len(token) > 1)


def _as_regex(token: str) -> str:
    if not _is_wildcard(token):
        return re.escape(token[-1])
    return {"*": ".*", "?": "."}.get(token) or re.sub(r"^\[!", "[^", token)
