"""The settings of one `[[bridges]]` table."""

from itertools import permutations
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from veilmq.address import Address
from veilmq.config.fields import File, Filter, Number, Purpose, Section, Url
from veilmq.errors import quoted
from veilmq.mqtt.topics import has_wildcard, intersection
from veilmq.policy.access.accounts import BRIDGE
from veilmq.policy.access.rights import Rights

MAX_BRIDGES = 64
MAX_FILTERS = 256

Filters = Annotated[list[Filter], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)]
Prefix = Annotated[str, Field(max_length=256)]


class BridgeSettings(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,64}$")]
    url: Url
    username: str | None = None
    password: SecretStr | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    client_id: Annotated[str, Field(min_length=1, max_length=256)] | None = None
    purpose: Purpose | None = None
    outward: Filters = Field(default=[], alias="out", max_length=MAX_FILTERS)
    inward: Filters = Field(default=[], alias="in", max_length=MAX_FILTERS)
    local_prefix: Prefix = ""
    remote_prefix: Prefix = ""
    qos: Annotated[int, Number, Field(ge=0, le=2)] = 1
    version: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] | None = None

    @property
    def principal(self) -> str:
        return BRIDGE + self.name

    @property
    def rights(self) -> Rights:
        purposes = (self.purpose,) if self.purpose else ()
        return Rights(publish=tuple(self.inward), subscribe=tuple(self.outward), purposes=purposes)

    @property
    def address(self) -> Address:
        return Address.parse(self.url)

    @property
    def remote_client_id(self) -> str:
        return self.client_id or f"veilmq-{self.name}"

    def at_remote(self, local: str) -> str:
        """The name that a local topic or filter has at the other broker."""
        return self.remote_prefix + local.removeprefix(self.local_prefix)

    @model_validator(mode="after")
    def _has_topics(self) -> Self:
        if not (self.outward or self.inward):
            raise ValueError("the bridge would carry nothing: give it topic filters in out or in")
        if self.outward and not self.purpose:
            raise ValueError("say what the other broker gets the messages for, with purpose")
        for prefix in self.local_prefix, self.remote_prefix:
            if has_wildcard(prefix) or not prefix.isprintable():
                raise ValueError(f"the prefix {quoted(prefix)} is no start of a topic")
        for one in (*self.outward, *self.inward):
            if "${" in one:
                raise ValueError(f"{quoted(one)} has a placeholder, which a bridge cannot fill in")
            if not one.startswith(self.local_prefix):
                raise ValueError(
                    f"{quoted(one)} does not start with local_prefix: write the whole local filter"
                )
            first = one.removeprefix(self.local_prefix)[:1]
            if not self.at_remote(one) or (has_wildcard(first) and self.remote_prefix[-1:] not in ("", "/")):
                raise ValueError(f"{quoted(one)} has no name at the other broker: end remote_prefix with /")
        return self

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        if self.address.websocket:
            raise ValueError("a bridge's url must be mqtt:// or mqtts://")
        if (self.ca_file or self.cert_file or self.key_file) and not self.address.secure:
            raise ValueError(f"TLS files are set for {self.address}, which is not encrypted: use mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if self.password and self.password_file:
            raise ValueError("give either password or password_file")
        if (self.password or self.password_file) and self.username is None:
            raise ValueError("the bridge has a password but no user: set username")
        return self


def check_together(bridges: list[BridgeSettings]) -> None:
    """Raises `ValueError` if two bridges would be taken for each other, or would form a loop."""
    if len(bridges) > MAX_BRIDGES:
        raise ValueError(f"there may be at most {MAX_BRIDGES} bridges")
    for one, other in permutations(bridges, 2):
        if one.name.lower() == other.name.lower():
            raise ValueError(f"two bridges have the name {one.name!r}")
        if (one.address.host, one.address.port) != (other.address.host, other.address.port):
            continue
        pair = f"the bridges {one.name!r} and {other.name!r}"
        if one.remote_client_id == other.remote_client_id:
            raise ValueError(f"{pair} would disconnect each other: give each its own client_id")
        sent, fetched = map(one.at_remote, one.outward), list(map(other.at_remote, other.inward))
        if part := next(filter(None, (intersection(a, b) for a in sent for b in fetched)), None):
            raise ValueError(
                f"{pair} would pass {quoted(part)} round in a circle: put both directions in one"
            )
