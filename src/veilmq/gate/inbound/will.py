"""A will whose topic's rules have changed since CONNECT.

The broker holds the will with its stamp from CONNECT, which cannot say when it fell due. So the gate
publishes such a will itself, with a stamp for both moments, and has the broker drop its own copy.
"""

from collections.abc import Collection
from dataclasses import replace

from veilmq.gate.context import Context
from veilmq.mqtt.packets import MAX_PACKET_ID, Publish
from veilmq.mqtt.properties import without


def settle_will(context: Context, will: Publish, session_expiry: int, open_ids: Collection[int]) -> bool:
    """Called when the will falls due. Gives whether the broker has to drop its copy."""
    policy, lease = context.services.policy, context.services.lease
    if lease is not None and not lease.holds():
        return False
    stamp = policy.stamp_at_firing(will.topic, will.stamp)
    was_erased = bool(policy.subjects.tombstones) and policy.is_erased(will.topic, will.stamp)
    if stamp is None or (was_erased and policy.is_erased(will.topic, stamp)):
        return was_erased
    # Only the broker can wait out a delay. If nobody would get its copy, an early will is better than none.
    if will.properties.get("will_delay") and session_expiry and not was_erased:
        return False
    if len(open_ids) >= context.capabilities.receive_maximum:
        return False
    qos = min(will.qos, context.capabilities.maximum_qos)
    packet_id = next(one for one in range(MAX_PACKET_ID, 0, -1) if one not in open_ids) if qos else 0
    properties = without(will.properties, "will_delay")
    context.link.upstream.publish_will(
        replace(will, qos=qos, packet_id=packet_id, properties=properties, stamp=stamp)
    )
    return True
