"""The server's log: one line for each event, with the fields of its call, and secrets removed.

A message is for people, and may be reworded. Programs should read the fields, which a call to the
logger adds as `extra={"fields": {...}}`.
"""

import json
import logging
import os
import re
import sys
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from datetime import UTC, datetime
from urllib.parse import unquote

FIELDS: ContextVar[Mapping[str, str] | None] = ContextVar("fields", default=None)
"""The fields of the call that is being served, which are added to each of its events."""

_TOKEN = re.compile(r"ritz_[\w-]{43}")
_PASSWORD = re.compile(r"://[^:]*:(.+)@|[?&](?:ssl_)?password=([^&]+)")
_SECRET_VARIABLES = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "RAY_AUTH_TOKEN")

_secrets: set[str] = set()


def set_up(style: str | None, level: str, urls: Iterable[str | None]) -> None:
    """Send the log to standard error. The passwords in `urls` are redacted from now on."""
    passwords = [text for url in urls for pair in _PASSWORD.findall(url or "") for text in pair]
    passwords += [os.environ.get(name, "") for name in _SECRET_VARIABLES]
    _secrets.update(filter(None, [*passwords, *map(unquote, passwords)]))
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=style == "json" if style else not sys.stderr.isatty()))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("ritz_server", "ritz_cache"):
        logging.getLogger(package).setLevel(level.upper())


def redacted(text: str) -> str:
    """Replace tokens and known secrets in a text with asterisks."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return _TOKEN.sub("***", text)


class _Formatter(logging.Formatter):
    """Formats an event as JSON or text. It escapes control characters, against forged lines."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        event = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        event |= {**(FIELDS.get() or {}), **getattr(record, "fields", {})}
        if record.exc_info:
            event["exception"] = self.formatException(record.exc_info)
        event = {name: redacted(v) if isinstance(v, str) else v for name, v in event.items()}
        if self._as_json:
            return json.dumps(event)
        head = [json.dumps(event.pop(name))[1:-1] for name in ("time", "level", "message")]
        return " ".join([*head, *(f"{name}={json.dumps(value)}" for name, value in event.items())])
