"""The parameters of CTAP's commands, under the specification's names.

A command's CBOR map is keyed by numbers from 1, which are the order of its fields here.
"""

from typing import Any, TypeVar

import msgspec
from fido2 import cbor
from fido2.ctap import CtapError
from msgspec import Struct, field

from heartauthd.passkeys.orders import Hash, Site, UserId

ERR = CtapError.ERR
Parameters = TypeVar("Parameters", bound=Struct)
T = TypeVar("T")


class RelyingParty(Struct):
    id: Site


class User(Struct, rename="camel"):
    id: UserId
    name: str = ""
    display_name: str = ""


class Descriptor(Struct):
    type: str
    id: bytes


class CredentialParameters(Struct):
    type: str
    alg: int


class Options(Struct):
    rk: bool | None = None
    up: bool = True
    uv: bool = False


class CreateExtensions(Struct):
    cred_protect: int | None = field(default=None, name="credProtect")
    hmac_secret: bool = field(default=False, name="hmac-secret")


class GetExtensions(Struct):
    hmac_secret: dict[int, Any] | None = field(default=None, name="hmac-secret")


class MakeCredential(Struct):
    client_data_hash: Hash
    rp: RelyingParty
    user: User
    pub_key_cred_params: list[CredentialParameters]
    exclude_list: list[Descriptor] = []
    extensions: CreateExtensions = field(default_factory=CreateExtensions)
    options: Options = field(default_factory=Options)
    pin_uv_auth_param: bytes | None = None
    pin_uv_auth_protocol: int | None = None
    enterprise_attestation: int | None = None


class GetAssertion(Struct):
    rp_id: Site
    client_data_hash: Hash
    allow_list: list[Descriptor] = []
    extensions: GetExtensions = field(default_factory=GetExtensions)
    options: Options = field(default_factory=Options)
    pin_uv_auth_param: bytes | None = None
    pin_uv_auth_protocol: int | None = None


class HmacSecret(Struct):
    key_agreement: dict[int, Any]
    salt_enc: bytes
    salt_auth: bytes
    pin_uv_auth_protocol: int = 1


class ClientPin(Struct, kw_only=True):
    pin_uv_auth_protocol: int | None = None
    sub_command: int
    key_agreement: dict[int, Any] | None = None
    pin_uv_auth_param: bytes | None = None
    new_pin_enc: bytes | None = None
    pin_hash_enc: bytes | None = None
    unassigned_7: Any = None
    unassigned_8: Any = None
    permissions: int | None = None
    rp_id: Site | None = None


class CredentialManagement(Struct):
    sub_command: int
    sub_command_params: dict[int, Any] | None = None
    pin_uv_auth_protocol: int | None = None
    pin_uv_auth_param: bytes | None = None


class SubCommandParams(Struct):
    rp_id_hash: bytes | None = None
    credential_id: Descriptor | None = None
    user: User | None = None


def parse(data: bytes, shape: type[Parameters]) -> Parameters:
    try:
        numbered = cbor.decode(data) if data else {}
    except (ValueError, KeyError, IndexError, TypeError, RecursionError) as error:
        raise CtapError(ERR.INVALID_CBOR) from error
    return convert(numbered, shape)


def convert(numbered: object, shape: type[Parameters]) -> Parameters:
    if not isinstance(numbered, dict):
        raise CtapError(ERR.CBOR_UNEXPECTED_TYPE)
    fields = enumerate(shape.__struct_fields__, 1)
    named = {name: numbered[number] for number, name in fields if number in numbered}
    try:
        return msgspec.convert(named, shape, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        if "missing required field" in str(error):
            raise CtapError(ERR.MISSING_PARAMETER) from error
        if "of length" in str(error):
            raise CtapError(ERR.INVALID_LENGTH) from error
        raise CtapError(ERR.CBOR_UNEXPECTED_TYPE) from error


def required(value: T | None) -> T:
    """For a parameter that only some subcommands need."""
    if value is None:
        raise CtapError(ERR.MISSING_PARAMETER)
    return value
