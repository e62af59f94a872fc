"""The base class of the configuration's tables, and the types of their values."""

from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from veilmq.address import Address
from veilmq.errors import Refusal, SettingsError
from veilmq.limits import Limits
from veilmq.policy.access.accounts import check_name, check_user_name
from veilmq.policy.access.rights import check_right
from veilmq.policy.purposes.paths import check_purpose


def checked_by(check: Callable[[str], object]) -> AfterValidator:
    def validate(text: str) -> str:
        try:
            check(text)
        except (Refusal, SettingsError) as error:
            raise ValueError(str(error)) from None
        return text

    return AfterValidator(validate)


def _not_a_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Number = BeforeValidator(_not_a_bool)
Port = Annotated[int, Number, Field(ge=0, le=65535)]
Host = Annotated[str, Field(min_length=1)]
Filter = Annotated[str, checked_by(lambda text: check_right(text, Limits()))]
Purpose = Annotated[str, checked_by(check_purpose)]
UserName = Annotated[str, checked_by(check_user_name)]
Url = Annotated[str, checked_by(Address.parse)]
IssuerName = Annotated[str, checked_by(lambda text: check_name(text, "token issuer"))]
File = Annotated[Path, AfterValidator(Path.expanduser)]
Network = Annotated[
    IPv4Network | IPv6Network, BeforeValidator(lambda text: ip_network(str(text), strict=False))
]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)
