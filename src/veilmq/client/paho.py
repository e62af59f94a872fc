"""paho, with two gaps in its QoS 2 closed."""

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from veilmq.mqtt.codes import FAILURE


class Paho(Client):
    def _handle_pubrec(self) -> MQTTErrorCode:
        """paho ignores the reason code, and would report a refused message as published."""
        body = self._in_packet["packet"]
        if len(body) < 3 or body[2] < FAILURE:
            return super()._handle_pubrec()
        packet_id, properties = int.from_bytes(body[:2]), Properties(PacketTypes.PUBREC)
        if len(body) > 3:
            properties.unpack(body[3:])
        with self._out_message_mutex:
            if packet_id not in self._out_messages:
                return MQTTErrorCode.MQTT_ERR_SUCCESS
            return self._do_on_publish(
                packet_id, ReasonCode(PacketTypes.PUBREC, identifier=body[2]), properties
            )

    def _handle_pubrel(self) -> MQTTErrorCode:
        """With manual acknowledgement, paho never answers the PUBREL of a message that it does not hold."""
        packet_id = int.from_bytes(self._in_packet["packet"][:2])
        if packet_id not in self._in_messages:
            return self._send_pubcomp(packet_id)
        return super()._handle_pubrel()
