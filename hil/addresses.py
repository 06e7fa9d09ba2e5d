"""Parse an ESPHome node's address, esphome://HOST[:PORT][/MODEL][?secret=NAME]; find its key."""

import base64
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from kriglet.trainer.core.errors import InputError

KEY_VARIABLE, SECRETS_VARIABLE = "KRIGLET_ESPHOME_KEY", "KRIGLET_ESPHOME_SECRETS"
_SECRETS_FILE, _SECRET = "secrets.yaml", "api_encryption_key"
WHERE_KEYS_GO = (
    f"Set {KEY_VARIABLE} to the key, or {SECRETS_VARIABLE} to a secrets file that has it as "
    f"{_SECRET}."
)
_PORT, _KEY_BYTES = 6053, 32  # those of ESPHome's native API
_LARGEST_SECRETS = 1 << 20  # bytes, far above any real file
# No part may be as long as a key, 43 characters and a "=".
_FORM = re.compile(
    r"esphome://(?P<host>[\w-]{1,42}(?:\.[\w-]{1,63})*\.?|\[[0-9a-f:.]+(?:%\w+)?\])"
    r"(?::(?P<port>\d{1,5}))?(?:/(?P<model>\w{0,32}))?(?:\?secret=(?P<secret>[\w.-]{1,42}))?",
    re.I | re.ASCII,
)


def is_esphome(device: str) -> bool:
    """Whether a device's name is meant as such an address."""
    return device.lower().startswith("esphome:")


class Address(NamedTuple):
    """model: the --name of one of the node's models, if it has several.
    secret: the key's name in the secrets file, if it is not the usual one.
    """

    host: str
    port: int
    model: str | None
    secret: str | None

    @classmethod
    def parse(cls, device: str) -> Self:
        """Parse it. The error does not quote the address, as someone may have put the key in it."""
        parts = _FORM.fullmatch(device)
        if not parts or not 0 < (port := int(parts["port"] or _PORT)) < 1 << 16:
            raise InputError(
                "write an ESPHome node as esphome://HOST or esphome://HOST:PORT, with no key in "
                f"it. {WHERE_KEYS_GO}"
            )
        return cls(parts["host"].strip("[]"), port, parts["model"] or None, parts["secret"])

    def key(self) -> tuple[str, str] | None:
        """The API's encryption key, and where it came from; None if there is none."""
        if not self.secret and (text := os.environ.get(KEY_VARIABLE)):
            return _checked(text, KEY_VARIABLE)
        named, name = os.environ.get(SECRETS_VARIABLE), self.secret or _SECRET
        path = Path(named or _SECRETS_FILE)
        is_asked_for = bool(named or self.secret)
        secrets = _read_secrets(path) if is_asked_for or path.is_file() else {}
        if name in secrets:
            return _checked(str(secrets[name]), f"{name} in {path}")
        if is_asked_for:
            raise InputError(f"{path} has no {name}. Add ?secret=NAME to the node's address.")
        return None


def _read_secrets(path: Path) -> dict[str, object]:
    import yaml

    try:
        with path.open("rb") as file:
            # This loader builds nothing but text, whatever tags such as !include the file has.
            secrets = yaml.load(file.read(_LARGEST_SECRETS), yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. {WHERE_KEYS_GO}") from None
    except yaml.YAMLError as error:  # whose own text would show the line
        mark = getattr(error, "problem_mark", None)
        where = f", near line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}. Correct it.") from None
    return secrets if isinstance(secrets, dict) else {}


def _checked(text: str, origin: str) -> tuple[str, str]:
    key = text.strip().strip("\"'")
    with suppress(ValueError):
        if len(base64.b64decode(key, validate=True)) == _KEY_BYTES:
            return key, origin
    raise InputError(
        f"{origin} is not an encryption key. Copy the 44 characters of the node's "
        "`api: encryption: key:`."
    )
