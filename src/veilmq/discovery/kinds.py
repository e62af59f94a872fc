"""This module tells from a field's name, and the name of what holds it, which personal data it may be."""

from veilmq.discovery.shapes import Kind
from veilmq.discovery.words import PEOPLE, is_among, is_common, lists_people, word_set, words_of

_POSITION = word_set("""
    lat latitude lon lng longitude latlng latlon coord coords coordinate coordinates geohash geolocation
    easting northing street streetaddress postcode postalcode zipcode homeaddress
""")
_PLACE = word_set("gps gnss geo loc location pos position geometry geofence")
_HARDWARE_ID = word_set("""
    mac macaddr macaddress bssid eui deveui ieee ieeeaddr imei imsi iccid meid serial serialno serialnumber
    sn vin chipid hwid hardwareid deviceid devid gatewayid gwid sensorid tagid beaconid trackerid meterid
    meternumber rfid udid devaddr uniqueid identifiers bdaddr uid
""")
_HEALTH = word_set("""
    pulse pulserate heart heartrate hr hrv bpm spo2 oxygensaturation blood bloodpressure bp systolic
    diastolic glucose insulin ecg ekg eeg respiration respiratory breath breathing bodytemp bodytemperature
    skintemp skintemperature bodyweight bodyfat bmi steps stepcount calories medication diagnosis
    falldetected falldetection sleepstage sleepscore sleepduration deepsleep allergy allergies muscle bone
    visceral fat bmr metabolic
""")
_MEDICAL = word_set("vitals vital patient patients medical body")
_OF_A_BODY = word_set("temperature temp weight height oxygen sys dia")
_NAME = word_set("""
    firstname lastname surname forename fullname givenname familyname middlename nickname displayname
    username friendlyname devicename
""")
_SAYS_NOTHING = word_set("value val v reading state current data")
_ABOUT_A_FIELD = word_set(
    "unit units type mode status enabled interval accuracy source topic template time timestamp port"
)


def kind_of_field(key: str, holder: str, types: set[str]) -> Kind | None:
    """`holder` is the key above this one, or else the topic's last level."""
    words = words_of(key)
    if not words or words[-1] in _ABOUT_A_FIELD:
        return None
    if holder and all(word in _SAYS_NOTHING for word in words):
        return kind_of_field(holder, "", types)
    terms, above = _terms(words), _terms(words_of(holder))
    if _is_health(terms, above):
        return Kind.HEALTH
    if types == {"boolean"}:
        return None
    if terms & {"email", "mail"}:
        return Kind.EMAIL
    if terms & _POSITION or _is_place(words, above, types):
        return Kind.POSITION
    if terms & _HARDWARE_ID or (words == ("id",) and f"{''.join(words_of(holder))}id" in _HARDWARE_ID):
        return Kind.HARDWARE_ID
    return Kind.NAME if "string" in types and _is_name(words, terms) else None


def may_be_measured_on_a_body(key: str) -> bool:
    """Whether a number that stands among health values is likely one too, unlike `battery` or `rssi`."""
    return not is_common(key) or not _OF_A_BODY.isdisjoint(words_of(key))


def _terms(words: tuple[str, ...]) -> set[str]:
    """The words, and each pair as one, since `device_id` and `deviceid` are the same."""
    return {*words, *map(str.__add__, words, words[1:])}


def _is_health(terms: set[str], above: set[str]) -> bool:
    if terms & {"count", "counter", "width"} and "pulse" in terms:  # A meter counts pulses too.
        return False
    return bool(terms & _HEALTH or (terms & _OF_A_BODY and above & (_MEDICAL | _HEALTH)))


def _is_place(words: tuple[str, ...], above: set[str], types: set[str]) -> bool:
    """A plain number called `position` is usually that of a blind or a valve."""
    if words in (("x",), ("y",), ("long",)):
        return bool(above & _PLACE) or words == ("long",)
    return words[-1] in _PLACE and bool(types & {"string", "array"})


def _is_name(words: tuple[str, ...], terms: set[str]) -> bool:
    if (words[0] == "name" and len(words) <= 2) or terms & _NAME:
        return True
    if words[-1] == "name":
        return any(is_among(word, PEOPLE) for word in words)
    return lists_people(words[-1]) and words != ("contact",)
