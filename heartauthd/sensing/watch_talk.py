"""A watch's reports as events for the trust machine, and the machine's effects as its orders."""

from heartauthd.common import keyholder
from heartauthd.trust import effects, events
from heartauthd.trust.reasons import Ending


def sign_of(said: keyholder.Report) -> events.DeviceEvent:
    if isinstance(said, keyholder.WearReport):
        ending = Ending.__members__.get(said.last_ending.name, Ending.TAKEN_OFF)
        return events.WristReported(said.wear, ending)
    return events.Answered(said.nonce, said.signature)


def order_of(effect: effects.Effect) -> keyholder.Order | None:
    match effect:
        case effects.GiveKey(_, number, key):
            return keyholder.GiveKey(number, key, 72 * 3600)
        case effects.DropKey():
            return keyholder.DropKey()
        case effects.Challenge(_, proof, nonce, service, wait_s):
            return keyholder.Challenge(keyholder.Proof(proof.value), nonce, wait_s, service)
        case effects.Withdraw(_, nonce):
            return keyholder.Withdraw(nonce)
    return None
