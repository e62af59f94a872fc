"""Every setting, with its default."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from veilmq.mqtt.codes import Refusal
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.topics import check_filter
from veilmq.policy.changes import Mode
from veilmq.policy.syntax import Syntax
from veilmq.server.folder import default_path


def _filter(text: str) -> str:
    try:
        check_filter(text)
    except Refusal as refusal:
        raise ValueError(refusal.text) from None
    return text


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Port = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0, le=65535)]
Host = Annotated[str, Field(min_length=1)]
Filter = Annotated[str, AfterValidator(_filter)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class AnonymousRights(Section):
    publish: list[Filter] = Field(default=["#"])
    subscribe: list[Filter] = Field(default=["#"])
    reserve: list[Filter] = Field(default=[])
    admin: bool = False


class Settings(Section):
    host: Host = "127.0.0.1"
    port: Port = 1883
    http_host: Host = "127.0.0.1"
    http_port: Port = 8380
    data: Annotated[Path, AfterValidator(Path.expanduser)] = Field(default_factory=default_path)
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"

    mode: Annotated[Mode, AnyCase] = Mode.PUBLISH
    allow_without_reservation: bool = True
    prohibit_ancestors: bool = False

    allow_anonymous: bool = False
    anonymous: AnonymousRights = AnonymousRights()
    syntax: Syntax = Syntax()
    limits: Limits = Limits()

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    def stated_policy(self) -> dict[str, object]:
        """Those of the settings that a command can change too, if the configuration names them."""
        return self.model_dump(
            mode="json", include={"mode", "allow_without_reservation"} & self.model_fields_set
        )


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
