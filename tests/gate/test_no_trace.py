"""No named field, and no record of a subject who refused, survives in any byte that is delivered.

Each value in a payload holds a number of its own, which rounding would change.
"""

import json
from itertools import count

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.world import World
from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.encode import encode
from veilmq.policy.changes import PutView
from veilmq.policy.consent.devices import device_filter
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, apply_event
from veilmq.policy.consent.subject_changes import PutBinding, PutConsents, PutField
from veilmq.policy.history import Binding, FieldRule, SubjectField, ViewRule
from veilmq.policy.views.view import View

WEARERS = {"AA:01": "ann", "AA:02": "bob", "AA:03": "carl"}
SPELLINGS = {
    "integer": "{}",
    "fraction": "1.{}",
    "quoted": '"2.{}"',
    "text": '"is {} now"',
    "time": '"2026-03-01T14:37:22.{}Z"',
    "milliseconds": "177237{}",
    "failed": "NaN",
}

paths = st.lists(st.sampled_from("abc"), min_size=1, max_size=2).map(".".join)
keys = st.sampled_from(["a", "b", "c", "A", "a.b", "", "other"])
shapes = st.recursive(
    st.sampled_from(sorted(SPELLINGS)),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=6,
)
records = st.tuples(st.sampled_from([*WEARERS, "AA:99", None]), st.dictionaries(keys, shapes, max_size=4))
views = st.dictionaries(
    st.sampled_from(["keep", "drop", "round", "round_time", "pseudonymise"]), paths, max_size=3
)


def commit(world, *changes):
    for change in changes:
        world.store.commit(change, lambda _: None)


def grant(subject):
    event = ConsentEvent(subject, "research", ConsentAction.GRANTED)
    apply_event(consents := {}, event, 0)
    return PutConsents([event], {subject: consents})


def view_of(effects, prefix):
    fields = {effect: (prefix + path,) for effect, path in effects.items()}
    for effect, argument in ("round", -2), ("round_time", 3600):
        fields[effect] = tuple((path, argument) for path in fields.get(effect, ()))
    return View("ble/#", "research", **fields)


def written(shape, path, numbers, found):
    """Returns the shape as JSON, and adds each value's number to `found`, with its path."""
    if isinstance(shape, list):
        return f"[{','.join(written(one, path, numbers, found) for one in shape)}]"
    if isinstance(shape, dict):
        below = {key: f"{path}{key.lower()}." if key else path for key in shape}
        members = (f"{json.dumps(key)}:{written(shape[key], below[key], numbers, found)}" for key in shape)
        return "{" + ",".join(members) + "}"
    if shape != "failed":
        found[number := str(next(numbers))] = path
        return SPELLINGS[shape].format(number)
    return SPELLINGS[shape]


def is_named(path, effects):
    """A value is named if a path leads to it or through it, or if a list of fields to keep lacks it."""
    named = [f"{one}." for effect, one in effects.items() if effect != "keep"]
    is_unkept = "keep" in effects and not path.startswith(f"{effects['keep']}.")
    return is_unkept or any(path.startswith(one) or one.startswith(path) for one in named)


@given(
    st.lists(records, min_size=1, max_size=4),
    st.sets(st.sampled_from(sorted(WEARERS.values()))),
    st.lists(views.filter(bool), max_size=2),
    st.sampled_from([".", "tags"]),
    st.booleans(),
)
def test_only_what_is_allowed_and_unnamed_arrives(published, consenting, all_effects, each, is_retained):
    world, prefix = World(), "" if each == "." else "tags."
    commit(world, PutField(FieldRule(SubjectField("ble/#", "mac", each))))
    commit(world, *(PutBinding(Binding(name, device_filter(mac))) for mac, name in WEARERS.items()))
    commit(world, *map(grant, sorted(consenting)))
    for number, effects in enumerate(all_effects):
        view = view_of(effects, prefix)
        commit(world, PutView(ViewRule(replace(view, filter=("ble/#", "ble/+")[number]))))
    texts, numbers, hidden, shown = [], count(7_310_003, 1010), set(), set()
    for mac, shape in published:
        members = written(shape, "", numbers, found := {})[1:-1]
        texts.append("{" + ",".join(filter(None, [mac and f'"mac":"{mac}"', members])) + "}")
        for number, path in found.items():
            if WEARERS.get(mac) not in consenting or any(is_named(path, one) for one in all_effects if path):
                hidden.add(number)
            elif path:
                shown.add(number)
    payload = f"[{','.join(texts)}]" if each == "." else f'{{"tags":[{",".join(texts)}]}}'

    reader = world.client()
    if not is_retained:
        reader.subscribe("!AP/ble/HASH{research}")
    world.client().publish("ble/gw", payload, retain=is_retained, user_properties=[("copy", payload)])
    if is_retained:
        reader.subscribe("!AP/ble/HASH{research}")
    delivered = b"".join(encode(one, Version.V5) for one in reader.take()).decode(errors="replace")

    assert {number for number in hidden | shown if number in delivered} == shown
    assert not [
        mac for mac, _ in published if mac and WEARERS.get(mac) not in consenting and mac in delivered
    ]


def test_a_message_waits_for_its_subjects_key_and_outlasts_a_failure_of_the_store():
    world = World()
    view = View("beds/#", "research", pseudonymise_levels=(2,))
    commit(world, PutBinding(Binding("ann", "beds/7")), grant("ann"), PutView(ViewRule(view)))
    reader, publisher = world.client(), world.client()
    reader.subscribe("!AP/beds/HASH{research}")
    world.store.failure = Refusal(Reason.UNSPECIFIED_ERROR, "the disk is full")
    for payload in "12":
        publisher.publish("beds/7", payload)
    world.clock.advance(10)
    assert reader.take() == []
    world.store.failure = None
    world.clock.advance(1)
    first, second = reader.take()
    assert (first.payload, second.payload) == (b"1", b"2")
    assert first.topic == second.topic != "beds/7"
