"""The errors that users of the library and of the command line meet."""


class VeilmqError(Exception):
    """Something failed. The text names the cause and, where there is one, the next step."""


class SettingsError(VeilmqError):
    """A setting or an argument is wrong."""


class Unreachable(VeilmqError):
    """The server could not be reached, or did not answer in time."""


class Refused(VeilmqError):
    """A request was turned down. `reason` says why in words, and `code` as an MQTT 5 reason code."""

    def __init__(self, reason: str, code: int = 0x80) -> None:
        super().__init__(reason)
        self.reason = reason
        self.code = code


class StoreError(VeilmqError):
    """The data folder could not be read or written. A failed write has changed nothing."""


class Unwritable(StoreError):
    """The disk is full or refuses writes. What it holds may still be read, and a later write may work."""


class Outdated(StoreError):
    """A gateway cannot catch up with the store that it shares, and has to load it anew."""
