"""CTAP 2.1 and the keyring, as python-fido2's client and relying party see them."""

import asyncio
import os
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import msgspec
import pytest
from cryptography.exceptions import InvalidSignature
from fido2 import cbor
from fido2.attestation import AttestationType, PackedAttestation
from fido2.client import ClientError
from fido2.ctap import STATUS, CtapError
from fido2.ctap2 import ClientPin, CredentialManagement, Ctap2
from fido2.ctap2.pin import PinProtocolV1, PinProtocolV2
from fido2.hid import CTAPHID
from fido2.utils import sha256
from fido2.webauthn import AuthenticatorData
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common.errors import Unavailable
from heartauthd.common.passkeys import shown_site
from heartauthd.passkeys import keyring, orders
from heartauthd.passkeys.ctap import Authenticator
from heartauthd.passkeys.ctaphid import reports
from heartauthd.store import passkeys
from heartauthd.store.database import Database
from tests.passkeys.rigs import Site
from tests.rigs.programs import eventually

ERR, FLAG, PERMISSION = CtapError.ERR, AuthenticatorData.FLAG, ClientPin.PERMISSION
HASH, SITE = bytes(32), "example.com"
ES256 = [{"type": "public-key", "alg": -7}]


@contextmanager
def fails_with(status):
    with pytest.raises((CtapError, ClientError)) as raised:
        yield
    assert getattr(raised.value, "cause", raised.value).code == status


def named(auth_data):
    return [{"type": "public-key", "id": auth_data.credential_data.credential_id}]


@pytest.fixture
def ctap(key):
    return Ctap2(key.kernel.open())


@pytest.mark.parametrize("algorithm", [-7, -8])
def test_one_press_registers_and_one_signs_in(key, site, algorithm):
    offered = [{"type": "public-key", "alg": each} for each in (-257, algorithm)]
    made = site.register(pubKeyCredParams=offered)
    assert algorithm == made.credential_data.public_key.ALGORITHM
    (answer,) = site.sign_in()
    assert answer.response.user_handle == b"alice"
    assert answer.response.authenticator_data.flags == FLAG.UP | FLAG.UV | FLAG.BE
    assert key.wearer.asked == [(SITE, "New passkey"), (SITE, "Sign in")]
    assert key.wearer.log == [
        ("passkey-created", "made a passkey for example.com (alice)"),
        ("passkey-used", "signed for example.com (alice)"),
    ]
    assert key.store.summaries()[0].used_time


def test_a_passkey_attests_only_to_itself(ctap):
    made = ctap.make_credential(HASH, {"id": SITE}, {"id": b"1"}, ES256)
    result = PackedAttestation().verify(made.att_stmt, made.auth_data, HASH)
    assert result.attestation_type is AttestationType.SELF and not ctap.info.certifications


def test_several_accounts_are_offered_newest_first_and_only_to_their_site(key, site, ctap):
    site.register("alice"), site.register("bob"), site.register("carol", "discouraged")
    assert [answer.response.user_handle for answer in site.sign_in()] == [b"bob", b"alice"]
    assert [each.user["name"] for each in ctap.get_assertions(SITE, HASH)] == ["bob", "alice"]
    with fails_with(ERR.NOT_ALLOWED):
        ctap.get_next_assertion()
    ctap.get_assertion(SITE, HASH)
    with fails_with(ERR.NOT_ALLOWED):
        Ctap2(key.kernel.open()).get_next_assertion()
    assert len(site.sign_in(site.credentials[2:])) == 1

    key.wearer.asked.clear()
    with fails_with(ERR.NO_CREDENTIALS):
        Site(key.kernel.open(), "example.org").sign_in(site.credentials)
    assert not key.wearer.asked and "example.org: This machine has no passkey" in key.wearer.told[0]


def test_registering_again_loses_no_key(key, site):
    site.register()
    with fails_with(ERR.CREDENTIAL_EXCLUDED):
        site.register(exclude=site.credentials)
    site.register()
    assert [answer.raw_id for answer in site.sign_in()] == [site.credentials[1].credential_id]
    assert site.sign_in(site.credentials[:1])


@pytest.mark.parametrize(("level", "found"), [(1, (1, 1)), (2, (0, 1)), (3, (0, 0))])
def test_a_probe_is_silent_keeps_to_cred_protect_and_signs_nothing(key, ctap, level, found):
    user, extensions = {"id": b"1", "name": "alice"}, {"credProtect": level}
    made = ctap.make_credential(HASH, {"id": SITE}, user, ES256, None, extensions, {"rk": True})
    assert made.auth_data.extensions == extensions
    for allowed, is_found in zip((None, named(made.auth_data)), found, strict=True):
        if is_found:
            ctap.get_assertion(SITE, HASH, allowed, options={"up": False})
        else:
            with fails_with(ERR.NO_CREDENTIALS):
                ctap.get_assertion(SITE, HASH, allowed, options={"up": False})
    probe = ctap.get_assertion(SITE, HASH, options={"up": False, "uv": True})
    assert not probe.auth_data.is_user_present() and len(key.wearer.asked) == 1
    with pytest.raises(InvalidSignature):
        probe.verify(HASH, made.auth_data.credential_data.public_key)
    key.wearer.is_here = False
    with fails_with(ERR.NOT_ALLOWED):
        ctap.get_assertion(SITE, HASH, options={"up": False, "uv": True})


@pytest.mark.parametrize("protocol", [PinProtocolV1, PinProtocolV2])
def test_prf_depends_on_the_passkey_and_the_salt_alone(site, protocol, monkeypatch):
    monkeypatch.setattr(ClientPin, "PROTOCOLS", [protocol])

    def prf(at, verification="required", **salts):
        extensions = {"prf": {"eval": salts}}
        (answer,) = site.sign_in([site.credentials[at]], None, verification, extensions=extensions)
        return answer.client_extension_results.prf.results

    site.register("alice", extensions={"prf": {}}), site.register("bob", extensions={"prf": {}})
    both = prf(0, first=b"a", second=b"b")
    assert prf(0, "discouraged", first=b"b").first == both.second != both.first
    assert prf(1, first=b"a").first != both.first


def test_a_press_for_a_token_covers_one_request_of_its_site_and_kind(key, site, ctap, monkeypatch):
    site.register(), Site(key.kernel.open(), "example.org").register()
    pin = ClientPin(ctap)

    def sign(token, name=SITE, challenge=HASH):
        proof = {"pin_uv_param": pin.protocol.authenticate(token, HASH), "pin_uv_protocol": 2}
        return ctap.get_assertion(name, challenge, **proof)

    token = pin.get_uv_token(PERMISSION.GET_ASSERTION, SITE)
    for wrong in ({"name": "example.org"}, {"challenge": os.urandom(32)}):
        with fails_with(ERR.PIN_AUTH_INVALID):
            sign(token, **wrong)
    sign(token)
    with fails_with(ERR.PIN_AUTH_INVALID):
        sign(token)
    with fails_with(ERR.NOT_ALLOWED):
        sign(pin.get_uv_token(PERMISSION.MAKE_CREDENTIAL | PERMISSION.GET_ASSERTION, SITE))
    token = pin.get_uv_token(PERMISSION.GET_ASSERTION, SITE)
    key.wearer.is_here = False
    with fails_with(ERR.NOT_ALLOWED):
        sign(token)
    key.wearer.is_here = True
    monkeypatch.setattr(keyring, "APPROVAL_S", -1)
    with fails_with(ERR.NOT_ALLOWED):
        sign(pin.get_uv_token(PERMISSION.GET_ASSERTION, SITE))


def test_the_keyring_does_not_take_the_services_word_for_a_press(key, site):
    site.register(), Site(key.kernel.open(), "example.org").register()

    def sign(name):
        return key.run(key.keyring.carry_out, orders.Sign(name, HASH, [], None, approved=True))

    approve = orders.Approve(SITE, orders.Operation.SIGN)
    key.run(key.keyring.carry_out, approve)
    with fails_with(ERR.NOT_ALLOWED):
        sign("example.org")
    key.run(key.keyring.carry_out, approve)
    assert sign(SITE)
    with fails_with(ERR.NOT_ALLOWED):
        sign(SITE)


def test_a_refusal_is_explained_logged_and_stores_nothing(key, site):
    key.wearer.is_here = False
    with fails_with(ERR.NOT_ALLOWED):
        site.register()
    refused = "refused a passkey request for example.com"
    assert key.wearer.told == [f"heartauth {refused}: The watch is not being worn. Put it on."]
    assert key.wearer.log == [("passkey-refused", f"{refused}: the watch is not being worn")]
    assert not key.store.summaries()


def test_a_waiting_request_keeps_alive_until_it_is_cancelled(key, ctap):
    key.wearer.presses = False
    cancel, alive = threading.Event(), []
    with ThreadPoolExecutor() as pool, fails_with(ERR.KEEPALIVE_CANCEL):
        waiting = pool.submit(ctap.selection, event=cancel, on_keepalive=alive.append)
        eventually(lambda: alive and key.wearer.waiting)
        cancel.set()
        waiting.result()
    assert alive == [STATUS.UPNEEDED]
    eventually(lambda: not key.wearer.waiting)


def test_a_request_is_withdrawn_when_its_client_dies(key, ctap):
    key.wearer.presses = False
    (selection,) = reports(ctap.device._channel_id, CTAPHID.CBOR, b"\x0b")
    key.kernel.write(b"\0" + selection)
    eventually(lambda: key.wearer.waiting)
    key.kernel.all_closed()
    eventually(lambda: not key.wearer.waiting)


def test_credential_management_lists_renames_and_deletes(key, site, ctap):
    made = site.register("alice")
    site.register("bob"), Site(key.kernel.open(), "example.org").register()
    key.wearer.asked.clear()
    pin = ClientPin(ctap)
    token = pin.get_uv_token(PERMISSION.CREDENTIAL_MGMT)
    manager = CredentialManagement(ctap, pin.protocol, token)
    assert manager.get_metadata()[1] == 3
    assert [each[3]["id"] for each in manager.enumerate_rps()] == ["example.org", SITE]
    manager.update_user_info(named(made)[0], {"id": b"alice", "name": "Alice"})
    bob, alice = manager.enumerate_creds(sha256(SITE.encode()))
    assert (alice[6]["name"], alice[8]) == ("Alice", made.credential_data.public_key)
    manager.delete_cred(bob[7])
    assert key.wearer.asked == [(SITE, "Rename passkey"), (SITE, "Delete passkey")]
    assert [each.account for each in key.store.summaries()] == ["alice", "Alice"]
    with fails_with(ERR.PIN_AUTH_INVALID):
        CredentialManagement(ctap, pin.protocol, bytes(32)).get_metadata()
    key.wearer.is_here = False
    with fails_with(ERR.NOT_ALLOWED):
        manager.get_metadata()


def test_neither_a_reset_nor_a_request_for_a_touch_changes_the_store(key, site, ctap):
    site.register()
    with fails_with(ERR.NOT_ALLOWED):
        ctap.reset()
    with fails_with(ERR.PIN_NOT_SET):
        ctap.make_credential(HASH, {"id": "make.me.blink"}, {"id": b"1"}, ES256)
    assert len(key.store.summaries()) == 1 and "passkeys remove" in key.wearer.told[0]


def test_a_full_disk_gives_no_new_passkey_but_still_signs_in(key, site, monkeypatch):
    site.register()
    connect = sqlite3.connect

    def unwritable(*arguments, **options):
        connection = connect(*arguments, **options)
        for change in ("INSERT", "UPDATE"):
            connection.execute(
                f"CREATE TEMP TRIGGER no_{change} BEFORE {change} ON passkeys "
                "BEGIN SELECT RAISE(ABORT, 'database or disk is full'); END"
            )
        return connection

    monkeypatch.setattr(sqlite3, "connect", unwritable)
    with fails_with(ERR.NOT_ALLOWED):
        site.register()
    assert "free disk space" in key.wearer.told[0] and len(site.sign_in()) == 1


def test_a_full_keyring_says_so(key, site, monkeypatch):
    monkeypatch.setattr(passkeys, "MAX_PASSKEYS", 1)
    site.register()
    with fails_with(ERR.KEY_STORE_FULL):
        site.register("bob")
    assert len(key.store.summaries()) == 1


@pytest.mark.parametrize("change", ["user = 'bob'", "site = 'example.org'"])
def test_keys_are_sealed_to_their_user_and_site_and_really_erased(key, site, change):
    site.register()
    (passkey,) = key.store.load()
    with closing(sqlite3.connect(key.home.database)) as database, database:
        ((sealed,),) = database.execute(f"UPDATE passkeys SET {change} RETURNING sealed")
    assert passkey.private_key not in key.home.database.read_bytes()
    store = passkeys.Passkeys(Database(key.home), "bob" if "bob" in change else "alice")
    with pytest.raises(Unavailable, match="is damaged"):
        store.load()
    assert [each.damaged for each in store.summaries()] == [True]
    store.remove([passkey.credential_id])
    assert sealed[20:40] not in key.home.database.read_bytes()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("github.com", "github.com"),
        ("bank.example.com.aaaaaaaaaaaaaaaaaaaaaa.evil.co.uk", "...evil.co.uk"),
        ("evil-aaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-paypal.com", "evil-aaaaaaaa...aa-paypal.com"),
        ("x.evil-aaaaaaaaaaaaaaaaaaaaaaaaaaaaaa.github.io", "evil-aaaaaaaa...aaa.github.io"),
        ("ssh:aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa.paypal.com", "ssh:aaaaaaaaa...aa.paypal.com"),
        ("p\u0430ypal.com\n\x1b", r"p\u0430ypal.com\n\x1b"),
    ],
)
def test_a_sites_name_stays_text_and_keeps_its_registered_domain(name, shown):
    assert shown_site(name, 30) == shown


@given(st.text(min_size=1, max_size=253) | st.text("ab.-", min_size=1, max_size=253))
def test_any_name_fits_the_watch(name):
    shown = shown_site(name, 48)
    assert len(shown) <= 48 and shown.isascii() and shown.isprintable()


USER = {"id": b"1", "name": "a"}
CREDENTIAL = {"type": "public-key", "id": b"x"}


def requests(agreement):
    salts = {1: agreement, 2: bytes(48), 3: bytes(32), 4: 2}
    return [
        (1, {1: HASH, 2: {"id": SITE}, 3: USER, 4: ES256, 5: [CREDENTIAL], 6: {"credProtect": 2}}),
        (1, {1: HASH, 2: {"id": SITE}, 3: USER, 4: ES256, 7: {"rk": True}, 8: HASH, 9: 2}),
        (2, {1: SITE, 2: HASH, 3: [CREDENTIAL], 4: {"hmac-secret": salts}, 5: {"up": True}}),
        (6, {1: 2, 2: 6, 3: agreement, 9: 3, 10: SITE}),
        (10, {1: 7, 2: {2: CREDENTIAL, 3: USER}, 3: 2, 4: HASH}),
    ]


ANYTHING = st.recursive(
    st.integers(-(2**64), 2**64 - 1)
    | st.booleans()
    | st.binary(max_size=70)
    | st.text(max_size=300),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.integers(-3, 10), inner, max_size=3)
    ),
    max_leaves=5,
)


def altered(node, draw):
    if not isinstance(node, dict | list) or not draw(st.integers(0, 4)):
        return draw(ANYTHING)
    at = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    node = node.copy()
    if draw(st.integers(0, 3)):
        node[at] = altered(node[at], draw)
    else:
        del node[at]
    return node


@settings(max_examples=int(os.environ.get("HEARTAUTH_FUZZ", 300)))
@given(st.data())
def test_no_request_gets_anything_but_an_answer_or_a_ctap_error(data):
    """And the daemon can read every order that comes of it, or it would unplug the key."""

    async def ask(order):
        line = msgspec.json.encode(orders.Question(0, order))
        assert len(line) < orders.MAX_ORDER_BYTES
        assert msgspec.json.decode(line, type=orders.Question).order == order
        raise CtapError(ERR.NOT_ALLOWED)

    authenticator = Authenticator(ask)
    agreement, _ = PinProtocolV2().encapsulate(authenticator._tokens.key_agreement)
    command, parameters = data.draw(st.sampled_from(requests(agreement)))
    request = bytearray([command]) + cbor.encode(altered(parameters, data.draw))
    if data.draw(st.booleans()):
        request[data.draw(st.integers(0, 200)) % len(request)] = data.draw(st.integers(0, 255))
    assert asyncio.run(authenticator.answer(1, bytes(request)))[0] != ERR.OTHER


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"\x55", ERR.INVALID_COMMAND),
        (b"\x01\xa1", ERR.INVALID_CBOR),
        (b"\x01" + b"\x81" * 7000, ERR.INVALID_CBOR),
        (b"\x01\x9b" + b"\xff" * 8, ERR.INVALID_CBOR),
        (b"\x01\x80", ERR.CBOR_UNEXPECTED_TYPE),
        (b"\x02" + cbor.encode({1: SITE}), ERR.MISSING_PARAMETER),
        (b"\x02" + cbor.encode({1: "a" * 254, 2: HASH}), ERR.INVALID_LENGTH),
        (
            b"\x01" + cbor.encode({1: HASH, 2: {"id": SITE}, 3: USER, 4: []}),
            ERR.UNSUPPORTED_ALGORITHM,
        ),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_malformed_request_gets_its_error(key, request_, status):
    assert key.kernel.open().call(0x10, request_) == bytes([status])
