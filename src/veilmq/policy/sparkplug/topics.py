"""A Sparkplug B topic is `spBv1.0/GROUP/TYPE/EDGE_NODE`, with one more level for a device."""

from typing import Final, NamedTuple

NAMESPACE: Final = "spBv1.0/"
NODE_LEVELS: Final = 4
"""The first four levels say which edge node it is."""
_HOST_STATE: Final = NAMESPACE + "STATE/"
_BIRTHS: Final = "NBIRTH", "DBIRTH"
_DEATHS: Final = "NDEATH", "DDEATH"
_DATA: Final = "NDATA", "DDATA"
_SEQUENCED: Final = *_BIRTHS, *_DATA, "DDEATH"
_TYPES: Final = *_SEQUENCED, "NDEATH", "NCMD", "DCMD"


class Address(NamedTuple):
    group: str
    type: str
    node: str
    device: str | None

    @property
    def is_birth(self) -> bool:
        return self.type in _BIRTHS

    @property
    def is_birth_or_death(self) -> bool:
        return self.type in _BIRTHS or self.type in _DEATHS

    @property
    def is_data(self) -> bool:
        return self.type in _DATA

    @property
    def is_sequenced(self) -> bool:
        """Whether its messages count in the edge node's `seq`."""
        return self.type in _SEQUENCED

    def node_topic(self, message_type: str) -> str:
        return f"{NAMESPACE}{self.group}/{message_type}/{self.node}"

    def birth_topic(self) -> str:
        return (
            self.node_topic("NBIRTH") if self.device is None else f"{self.node_topic('DBIRTH')}/{self.device}"
        )


def is_host_state(topic: str) -> bool:
    """A host announces its own birth and death on `spBv1.0/STATE/HOST`, in JSON."""
    return topic.startswith(_HOST_STATE) and topic.count("/") == 2


def address_of(topic: str) -> Address | None:
    """Returns None for any topic but those of edge nodes and their devices."""
    if not topic.startswith(NAMESPACE):
        return None
    _, *levels = topic.split("/")
    if len(levels) not in (3, 4) or levels[1] not in _TYPES:
        return None
    return Address(levels[0], levels[1], levels[2], levels[3] if levels[3:] else None)
