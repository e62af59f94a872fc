"""The examples and the modes of the HivePBAC paper, with real clients."""

CITY = "country1/area3/vehicle2342/location/city"


def test_the_car_sharing_example(kit):
    kit.publish(
        "!RESERVE/country1/area3/vehicle2342/location/HASH{operational,marketing|marketing/individualized}"
    )
    purposes = [
        "operational/billing",
        "marketing",
        "marketing/individualized",
        "marketing/individualized/mail",
        "market",
    ]
    readers = [kit.reader(f"!AP/country1/area3/PLUS/location/city{{{purpose}}}") for purpose in purposes]
    plain = kit.reader("country1/#")
    kit.publish(CITY, "Berlin")
    assert kit.received(*readers, plain) == [["Berlin"], ["Berlin"], [], [], [], []]


def test_the_smart_home_listing(kit):
    kit.publish("!RESERVE/home/HASH{marketing,operational|marketing/analytics}")
    billing = kit.reader("!AP/home/sensors/power/HASH{operational/billing}")
    analytics = kit.reader("!AP/home/sensors/power/HASH{marketing/analytics}")
    kit.publish("home/sensors/power/392/total", "3142")
    assert kit.received(billing, analytics) == [["3142"], []]


def test_a_presubscription_gives_a_purpose_to_a_client_that_knows_none(kit):
    kit.reserve("home/#", "billing")
    kit.publish("!PBAC/PRESUB/meter/home/HASH{billing}")
    meter, other = kit.reader("home/#", name="meter"), kit.reader("home/#", name="other")
    kit.publish("home/power", "3142")
    assert kit.received(meter, other) == [["3142"], []]


def test_a_message_s_own_purposes_narrow_it_and_never_widen_it(kit):
    kit.reserve("home/#", "billing,marketing")
    readers = [kit.reader(f"!AP/HASH{{{purpose}}}") for purpose in ("billing/tax", "marketing", "research")]
    plain = kit.reader("open/#")
    kit.publish("!AIP/home/power{billing,research}", "reserved")
    kit.publish("!AIP/open/power{research}", "open")
    assert kit.received(*readers, plain) == [["reserved"], [], ["open"], []]


def test_hybrid_refuses_only_what_is_refused_as_a_whole(kit):
    kit.publish("!PBAC/SET/filter_hybrid", "true")
    kit.reserve("home/#", "billing")
    kit.reserve("home/camera", "|billing")
    reader = kit.reader("!AP/home/HASH{billing}", "!AP/home/camera{billing}", "home/power")
    assert [code < 0x80 for code in reader.codes] == [True, False, False]
    kit.publish("home/camera", "face")
    kit.publish("home/power", "3142")
    assert kit.received(reader) == ["3142"]


def test_filter_on_subscribe_refuses_a_partly_allowed_filter_and_pauses_a_standing_one(kit):
    kit.publish("!PBAC/SET/filter_on_subscribe", "true")
    kit.reserve("home/#", "billing")
    reader = kit.reader("!AP/home/HASH{billing}")
    kit.reserve("+/camera", "|billing")
    assert kit.reader("!AP/home/HASH{billing}").codes[0] >= 0x80
    kit.publish("home/power", "while paused")
    assert kit.received(reader) == []
    kit.reserve("+/camera", "")
    kit.publish("home/power", "resumed")
    assert kit.received(reader) == ["resumed"]


def test_with_strict_settings_an_unreserved_topic_is_closed(kit):
    kit.reserve("marker", "test")
    reader = kit.reader("!AP/HASH{test}")
    kit.publish("!PBAC/SET/allow_without_reservation", "false")
    kit.publish("anything", "while closed", retain=True)
    assert kit.received(reader) == []
    kit.publish("!PBAC/SET/allow_without_reservation", "true")
    late = kit.reader("anything", "!AP/HASH{test}")
    kit.publish("anything", "open again")
    assert set(kit.received(late)) == {"open again"}
