"""These word lists tell the structure of a topic or payload from the names and ids in it."""

import re
from functools import lru_cache

_WORD = re.compile(r"(?:sp|c|n)?o2|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMMON = word_set("""
    acc accel acceleration accuracy ack action active activity add addr address age air alarm alert all alt
    altitude amp announce api app application attribute audio auth availability available average avg bat
    batt battery beacon binary birth blood body bp bpm bridge brightness broadcast button call camera
    channel charge check class client climate cmd cmnd co2 code color command config connected connection
    contact control coord coordinate count counter course cover cpu current daily data date day debug delta
    description desired destination detail device diag diagnostic diastolic dim direction discovery distance
    door down downlink dst ecg email emeter enabled end energy engine env environment error eui event fall
    fan fault firmware first flow frequency from fuel full gas gateway geo get glucose gnss gps group gyro
    gyroscope heading health heart heartbeat heartrate high history home hour hr hum humidity id illuminance
    imei in info input ip join json key label last lat latitude level light link list lng load loc location
    lock log lon long longitude low lux lwt mac mag max measurement memory message meta metadata meter
    method metric min mode model month motion msg name net network new node notification number object
    occupancy odometer off offline old on online origin out output oxygen param parameter payload ping pos
    position power presence pressure property pulse quality rain rate raw reading relay reported req request
    res response result roller rpc rssi rx scan sensor serial server service set setpoint setting signal
    sleep snr source speed spo2 src start stat state status step stop summary switch sys system systolic tag
    target tele telemetry temp temperature text time timestamp to total track ts tx type unit up update
    uplink uptime user uuid val value version vital voltage volume warning water weather weight wifi will
    wind window x y z year
""")
PEOPLE = word_set("""
    caller caregiver carer contact courier customer doctor driver employee guest member nurse occupant
    operator owner passenger patient people person resident rider staff student subject technician user
    visitor wearer worker
""")
GIVEN_NAMES = word_set("""
    adam ahmed aisha alex alexander ali alice amelia amir ana andrea andreas andrew ann anna anne anthony
    antonio barbara ben bernd betty bob brian carl carla carlos carol charles charlie charlotte chloe chris
    christian claire claudia dan daniel dave david diana dmitri dora dorothy edith edward elena elizabeth
    emily emma eric erik erika eva eve fatima felix frank fred george giulia grace greta hannah hans harry
    heidi helen helga henry hiroshi ingrid irene isabel ivan jack jacob james jane jean jennifer jessica jim
    joe johann john jonas jose joseph juan julia karen karl kate katrin kevin klaus lars laura lea lena leo
    liam linda lisa luca lucas lucy luis lukas marco margaret maria marie mario martha martin mary matthew
    mia michael mike mohamed mohammed monika muhammad nancy nina noah olga oliver olivia omar oscar otto
    patricia paul pedro peter petra pierre priya rachel rahul richard robert rosa ruth sabine sam sandra
    sara sarah simon sofia sophia sophie stefan steve susan sven thomas tim tom ursula victor walter wei
    william wolfgang yuki yusuf zoe
""")


@lru_cache(4096)
def words_of(text: str) -> tuple[str, ...]:
    """Splits `heartRate`, `heart_rate` and `Heart Rate` alike."""
    return tuple(word.lower() for word in _WORD.findall(text.replace("O2", "o2").replace("Spo2", "spo2")))


def is_among(word: str, known: frozenset[str]) -> bool:
    """Whether the word or its singular is in the list."""
    return word in known or word.removesuffix("s") in known or f"{word.removesuffix('ies')}y" in known


@lru_cache(4096)
def is_common(text: str) -> bool:
    """Whether a level or key is made of words that describe data, and so names nobody."""
    return all(is_among(word, COMMON) for word in words_of(text))


def lists_people(text: str) -> bool:
    """Whether a level or key such as `residents` announces that names follow."""
    return any(is_among(word, PEOPLE) for word in words_of(text)[-1:])


def has_given_name(text: str) -> bool:
    return any(word.removesuffix("s") in GIVEN_NAMES or word in GIVEN_NAMES for word in words_of(text))
