"""The errors that users meet, and the refusals that the server's packages raise among themselves."""

IMPLEMENTATION_SPECIFIC_ERROR = 0x83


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


class MqttError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code
        self.text = text
        self.parts = code, text


class Refusal(MqttError):
    """One request is refused as a whole. The connection stays open."""


class NotFound(Refusal):
    """What the request names is not there."""

    def __init__(self, text: str) -> None:
        super().__init__(IMPLEMENTATION_SPECIFIC_ERROR, text)


def refused(text: str) -> Refusal:
    """Makes a refusal for a cause that MQTT has no reason code for."""
    return Refusal(IMPLEMENTATION_SPECIFIC_ERROR, text)


def quoted(text: str, longest: int = 80) -> str:
    """Quotes a user's text for an error message: shortened, and with control characters escaped."""
    return repr(text if len(text) <= longest else text[:longest] + "...")
