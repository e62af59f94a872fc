"""What a stream's publisher and its subscribers have in common as clients."""

from pathlib import Path
from typing import Unpack

from veilmq.client.batch.connection import BatchConnection
from veilmq.client.batch.route import LoginOptions, Route, client_id_for
from veilmq.crypto.files import AnyPath
from veilmq.crypto.keys import Key
from veilmq.errors import SettingsError
from veilmq.mqtt.packets import Options
from veilmq.sealed.modes import DAY
from veilmq.sealed.stream import Stream

SESSION_SECONDS = 7 * DAY


class Membership:
    def __init__(
        self,
        role: str,
        url: str,
        stream: Stream | AnyPath,
        key: Key | AnyPath,
        state_file: AnyPath | None,
        **login: Unpack[LoginOptions],
    ) -> None:
        self.stream, self.key, self._route = Stream.given(stream), Key.given(key), Route(url, **login)
        self.id = self.stream.member_id(self.key.public.signing)
        self._client_id = client_id_for(role, self.id)
        if state_file:
            self.state_file = Path(state_file)
        elif isinstance(key, Key):
            raise SettingsError("give a state_file, or the key as a file for the state to lie beside")
        else:
            self.state_file = Path(key).with_suffix(f".{self.stream.prefix[:8]}.{role}")

    def connect(self) -> BatchConnection:
        return self._route.connect(self._client_id, SESSION_SECONDS)

    def subscribe(self, connection: BatchConnection, filters: list[str], qos: int = 1) -> None:
        connection.subscribe(filters, Options(qos), self._route.declaration)
