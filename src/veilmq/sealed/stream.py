"""What everybody may know of a stream: where it is on the broker, and whose word counts."""

from typing import Annotated

from msgspec import Meta

from veilmq.crypto.files import Document
from veilmq.crypto.keys import Bytes32, member_id


class Stream(Document):
    FORMAT = "veilmq-stream"
    SECRET = False

    prefix: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
    authority: Bytes32
    grant_size: Annotated[int, Meta(ge=1)]
    broker: str | None = None
    """Only a default for the commands."""

    def member_id(self, signing_key: bytes) -> bytes:
        return member_id(signing_key, self.prefix)

    def context(self, label: str, sid: bytes = b"") -> bytes:
        """What a signature covers besides its record."""
        return label.encode() + self.prefix.encode() + sid

    def data_topic(self, name: bytes) -> str:
        return f"{self.prefix}/d/{name.hex()}"

    @property
    def all_data(self) -> str:
        return f"{self.prefix}/d/+"

    @property
    def beacons(self) -> str:
        return f"{self.prefix}/b"

    @property
    def joins(self) -> str:
        return f"{self.prefix}/j"

    @property
    def choices(self) -> str:
        return f"{self.prefix}/o"

    @property
    def repairs(self) -> str:
        return f"{self.prefix}/r"

    @property
    def roster(self) -> str:
        return self.grants(self.member_id(self.authority))

    def grants(self, member: bytes) -> str:
        return f"{self.prefix}/g/{member.hex()}"

    def transfers(self, member: bytes) -> str:
        return f"{self.prefix}/o/{member.hex()}"

    def replays(self, member: bytes) -> str:
        return f"{self.prefix}/i/{member.hex()}"
