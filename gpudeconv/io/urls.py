"""Tell a URL from the name of a local file."""

import re
from argparse import ArgumentTypeError
from pathlib import Path
from urllib.parse import urlsplit

from ..errors import UsageError

_URL = re.compile(r"(\w+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)  # a single letter is a drive


def is_remote(text: str) -> bool:
    """Whether a text is a URL, and not of a local file. Write ./ before a local name that looks like one."""
    return bool(_URL.match(text)) and not text.lower().startswith("file://")


def local_name(text: str) -> str:
    """The path of a file:// URL, or else the text as it is. A URL of anything else is refused."""
    if is_remote(text):
        raise ArgumentTypeError(f"{without_secrets(text)} is a URL, and only `restore` takes those; give a local file")
    if not _URL.match(text):
        return text
    from urllib.request import url2pathname  # with much of the standard library

    host, slash, path = text[len("file://") :].partition("/")
    if host.lower() not in ("", "localhost"):
        raise UsageError(f"{text} names the host {host!r}; write file:/// and then the whole path")
    return url2pathname(slash + path)


def local_path(text: str) -> Path:
    """`local_name`, as a path."""
    return Path(local_name(text))


def without_secrets(url: str) -> str:
    """A URL as it may be shown: without a password, and without the query that signs a link."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
