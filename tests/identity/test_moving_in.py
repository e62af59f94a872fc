import json
import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests.identity.mosquitto_files import HASH, dynsec_client
from tests.identity.mosquitto_files import acl as rule
from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.support.raw import MARKER
from tests.support.site import PASSWORD, Site
from tests.support.waiting import program
from veilmq import AdminClient
from veilmq.errors import Refused
from veilmq.identity.mosquitto.files import MosquittoFiles
from veilmq.limits import Limits
from veilmq.policy.access.accounts import Account
from veilmq.policy.access.rights import Rights

ACL = """\
# Before the first user: clients with no name.
topic read public/#

user ann
topic write fleet/ann/#
topic read news/#
topic deny news/internal
topic shared room

user bob
topic readwrite #
topic deny fleet/ann/#

pattern readwrite devices/%u/%c
pattern readwrite marker
"""
TOPICS = [
    "public/a",
    "fleet/ann/km",
    "news/a",
    "news/internal",
    "devices/ann/ann-1",
    "devices/ann/x",
    "other",
]


@pytest.fixture
def files(tmp_path):
    passwords, acl = tmp_path / "passwords", tmp_path / "acl"
    passwords.touch(0o600)
    for name, kind in (("ann", "sha512"), ("bob", "sha512-pbkdf2"), ("all", "sha512-pbkdf2")):
        command = program("mosquitto_passwd", "mosquitto")
        subprocess.run([command, "-H", kind, "-b", passwords, name, PASSWORD], check=True)
    acl.write_text(ACL.replace("topic shared room", "topic shared") + "\nuser all\ntopic #\n")
    return passwords, acl


def move_in(site, passwords, acl, *flags):
    return veilmq(
        "user",
        "import",
        "--mosquitto-passwords",
        passwords,
        "--mosquitto-acl",
        acl,
        "--data",
        site.data,
        *flags,
    )


def hashes(site):
    with closing(sqlite3.connect(site.data / "veilmq.db")) as database:
        return [
            one.split("$")[1]
            for (one,) in database.execute("SELECT password_hash FROM accounts ORDER BY name")
            if one
        ]


def test_devices_keep_their_passwords_and_the_hashes_are_upgraded(site, files):
    assert move_in(site, *files).returncode == 0
    assert hashes(site) == ["7", "6", "7"]
    assert [site.attempt(name, "wrong").connack.reason for name in ("ann", "bob")] == [0x86] * 2
    ann, _ = site.login("ann"), site.login("bob")
    assert "0 new, 0 changed" in move_in(site, *files).stdout
    assert hashes(site) == ["7", "argon2id", "argon2id"]
    ann.ping()


def what_each_may_do(site):
    found, everyone = {}, site.login("all")
    for name in ("ann", "bob", None):
        client = site.login(name, client_id=f"{name}-1")
        written = [topic for topic in TOPICS if client.publish(topic).reason < 0x80]
        client.subscribe("#")
        for topic in [*TOPICS, MARKER]:
            everyone.publish(topic)
        found[name] = written, [message.topic for message in client.until_marker()]
    return found


def test_everyone_may_do_what_mosquitto_let_them(serve, files, cleanup, tmp_path):
    site = Site(serve(allow_anonymous=True, anonymous={}))
    assert move_in(site, *files).returncode == 0
    lines = f"password_file {files[0]}", f"acl_file {files[1]}"
    mosquitto = Site(site.server)
    mosquitto.url = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", *lines)).url
    ours = what_each_may_do(site)
    assert ours == what_each_may_do(mosquitto)
    assert ours["ann"] == (["fleet/ann/km", "devices/ann/ann-1"], ["news/a", "devices/ann/ann-1"])


def test_each_line_that_cannot_be_honoured_is_named_and_nothing_changes(site, files):
    passwords, acl = files
    passwords.write_text(passwords.read_text() + "eve:$7$hunter2\nmac:aa:hunter2\n")
    acl.write_text(ACL + "topic read a/#/b\ngroup staff\n")
    result = move_in(site, *files)
    places = [line.split(":")[0].strip() for line in result.stderr.splitlines()[1:]]
    assert places == [f"password file, line {n}" for n in (4, 5)] + [
        f"access list, line {n}" for n in (8, 16, 17)
    ]
    assert (result.returncode, "hunter2" in result.stderr, site.api("GET", "users")) == (1, False, [])


def test_files_saved_on_windows_and_a_dry_run(site, files):
    for path in files:
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert "Would import users: 4 new" in move_in(site, *files, "--dry-run").stdout
    assert site.api("GET", "users") == []
    move_in(site, *files)
    assert site.login("ann").publish("fleet/ann/km").reason == 0


def test_a_later_access_list_replaces_what_earlier_imports_gave(site, files):
    site.user("local", publish=["mine"])
    site.api(
        "POST", "users/import", {"mosquitto_passwords": files[0].read_text(), "mosquitto_acl": "topic #"}
    )
    site.api("POST", "users/import", {"mosquitto_acl": "user ann\ntopic a\npattern write u/%u"})
    rights = {user["name"]: user["publish"] for user in site.api("GET", "users")}
    own = ["u/${user}"]
    assert rights == {"all": own, "ann": ["a", *own], "anonymous": [], "bob": own, "local": ["mine"]}


def imported(site, **files):
    texts = {f"mosquitto_{kind}": text for kind, text in files.items()}
    return "\n".join(AdminClient.local(site.data).import_users(**texts)["notes"])


def may_publish(client, *topics):
    return [topic for topic in topics if client.publish(topic).reason < 0x80]


def test_patterns_hold_for_passwords_that_come_later(site):
    imported(site, acl="pattern readwrite devices/%u/#\n")
    assert site.api("GET", "users") == []
    imported(site, passwords=f"d1:{HASH}")
    assert may_publish(site.login("d1"), "devices/d1/a", "devices/d2/a", "other") == ["devices/d1/a"]


def test_a_shared_line_is_noted_and_the_rest_is_imported(site):
    notes = imported(site, acl="user worker\ntopic read $share/pool/a/#\ntopic read plant/+/flow")
    assert "line 2: a $share line has no effect" in notes
    assert site.api("GET", "users")[0]["subscribe"] == ["plant/+/flow"]


def test_a_mixed_password_file_is_imported_as_it_is(site):
    text = f"ann:{HASH}\nbob:two words\neve:!{HASH}\nmax:*\n"
    notes = imported(site, passwords=text)
    assert "stored hashed and now work: bob" in notes
    assert ("two words" in notes, hashes(site)) == (False, ["7", "argon2id"])
    assert site.login("ann").subscribe("$SYS/#", "#", "$delayed/#") == [1, 1, 0x87]
    bob = site.login("bob", "two words")
    assert site.api("POST", "users/import", {"mosquitto_passwords": text})["changed"] == 0
    bob.ping()


DYNSEC = {
    "defaultACLAccess": {"publishClientReceive": True, "unsubscribe": True},
    "clients": [
        {"username": "ann", "encoded_password": HASH, "clientid": "car", "roles": [{"rolename": "device"}]},
        dynsec_client("bob", Disabled=True),
    ],
    "roles": [
        {
            "rolename": "device",
            "acls": [
                rule("publishClientSend", "#"),
                rule("publishClientSend", "$CONTROL/#"),
                rule("publishClientSend", "cars/#", allow=False, priority=1),
                rule("publishClientSend", "cars/%u/%c", priority=2),
                rule("subscribeLiteral", "#", allow=False),
                rule("subscribePattern", "news/#"),
            ],
        }
    ],
}
TRIED = "cars/ann/car", "cars/bob/car", "other", "$CONTROL/x"


def test_dynamic_security_rights_outlast_listing_editing_and_the_policy_file(site, tmp_path):
    (tmp_path / "dynsec.json").write_text(json.dumps(DYNSEC))
    done = veilmq("user", "import", "--mosquitto-dynsec", tmp_path / "dynsec.json", "--data", site.data)
    assert "$CONTROL are left out" in done.stdout
    assert [site.attempt(name, client_id="x").connack.reason for name in ("ann", "bob")] == [0x87] * 2
    exported, listed = site.api("GET", "policy"), site.api("GET", "users")
    site.user("ann")
    site.api("POST", "policy/import", exported)
    assert site.api("GET", "users") == listed
    site.api("PUT", "users", {k: v for k, v in listed[0].items() if k not in ("status", "has_password")})
    assert veilmq("user", "edit", "ann", "--deny", "z", "--data", site.data).stdout == (
        "Changed ann: publish cars/${user}/${client_id}, #; subscribe news/#; deny z; "
        "deny publish cars/# unless cars/${user}/${client_id}; only as client car\n"
    )
    ann = site.login("ann", client_id="car")
    assert may_publish(ann, *TRIED) == ["cars/ann/car", "other"]
    site.api("PATCH", "users", {"name": "ann", "publish": ["other"]})
    assert may_publish(ann, *TRIED) == ["other"]
    bearer = site.login("ann", site.token("ann", publish=["#"]), client_id="car")
    assert may_publish(bearer, *TRIED) == ["cars/ann/car", "other"]


def test_a_faulty_dynamic_security_file_changes_nothing(site):
    faults = {
        "no dynamic security file": "user ann",
        "Expected `bool`": json.dumps({"clients": [dynsec_client("ann", disabled="yes")]}),
        "stands twice": json.dumps({"clients": [dynsec_client("ann")] * 2}),
        "hash is damaged": json.dumps({"clients": [dynsec_client("ann", iterations=0)]}),
        "not a topic filter": json.dumps(DYNSEC).replace("cars/#", "cars#"),
        "name no user": "{}",
    }
    for reason, text in faults.items():
        with pytest.raises(Refused, match=reason):
            imported(site, dynsec=text)
    assert site.api("GET", "users") == []


def rights_in(acl=None, dynsec=None, passwords=None, present=()):
    files = MosquittoFiles(passwords, acl, dynsec and json.dumps(dynsec), Limits())
    return files.accounts({one.name: one for one in present})[0].rights


def test_a_role_without_wildcards_gives_nothing_by_a_wildcard_literal():
    acls = [rule("subscribeLiteral", "a/#"), rule("subscribePattern", "b/#")]
    roles = [{"rolename": "device", "acls": acls, "allowwildcardsubs": False}]
    assert rights_in(dynsec={**DYNSEC, "roles": roles}).subscribe == ("b/#",)


def test_text_that_looks_like_a_placeholder_gives_less():
    rights = rights_in("user ann\ntopic a/${user}\ntopic b/#\ntopic deny b/${x}/c")
    assert (rights.publish, rights.deny) == (("b/#",), ("b/+/c",))


def test_passwords_alone_open_nothing_after_an_access_list_whose_patterns_were_not_kept():
    earlier = Account("ann", Rights(publish=("ann/#",)), imported=True)
    assert rights_in(passwords=f"bob:{HASH}", present=[earlier]) == Rights()
