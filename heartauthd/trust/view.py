"""All that code outside this package may know of a machine. Nothing here changes it."""

from heartauthd.common.vocabulary import Abilities
from heartauthd.trust.account_state import AccountState
from heartauthd.trust.device.heart_sensor import HeartSensor
from heartauthd.trust.device.wear import GRACE_S as GRACE_S
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.locking import Locking
from heartauthd.trust.reasons import Away, Purpose, Reason, Stage


class AccountView:
    """The account at one moment."""

    def __init__(self, state: AccountState, locking: Locking) -> None:
        # For each device's address, what stands against it. The nearest to unlocking comes first.
        self.doubts = {wearable.address: doubt for wearable, doubt in state.doubts()}
        self.password_reason = _password_reason(state)
        self.is_paused = state.pause.is_on
        self.paused_until = state.paused_until
        self.holds_devices = state.needs_devices
        self.lock_is_on = state.settings.locks
        self.is_armed = state.is_armed
        self.failures = state.lockout.failures
        self.second_factor_failures = state.lockout.second_factor_failures
        self.departures = locking.departures
        self.departure_reason = locking.reason
        self.locks = locking.requests
        self.unconfirmed_locks = locking.unconfirmed
        self.lock_is_owed = locking.owed is not None
        self.lock_is_under_way = locking.is_under_way


def _password_reason(state: AccountState) -> Reason | None:
    """Why no device that is being worn can do its job without the password, if that is so."""
    reasons = []
    for wearable in state.wearables.values():
        if not wearable.wear.is_ongoing:
            continue
        if wearable.can.proves_wear and not state.settings.block_reason:
            reasons.append(wearable.why_password(state.now))
        elif state.settings.locks:  # Its only job is to lock, and being armed is enough for that.
            reasons.append(None if wearable.wear.is_armed else wearable.why_password(state.now))
    return reasons[0] if reasons and all(reasons) else None


class DeviceView:
    """One device. It follows the machine, so it can be kept."""

    def __init__(self, wearable: Wearable) -> None:
        self._wearable = wearable
        self._wear = wearable.wear

    @property
    def can(self) -> Abilities:
        return self._wearable.can

    @property
    def stage(self) -> Stage:
        return self._wear.stage

    @property
    def reason(self) -> Reason:
        """Why the wear is in that stage."""
        return self._wear.reason

    @property
    def is_worn(self) -> bool:
        return self._wear.is_ongoing

    @property
    def has_reference(self) -> bool:
        """Whether this wear has been trusted, so that its signal must stay as it was then."""
        return self._wear.was_trusted

    @property
    def has_changed(self) -> bool:
        return isinstance(self._wearable, HeartSensor) and self._wearable.has_changed

    @property
    def attempt(self) -> Purpose | None:
        return self._wear.attempt

    @property
    def has_failures(self) -> bool:
        return self._wearable.lockout.failures > 0

    @property
    def learns(self) -> bool:
        return self._wearable.settings.trust.learn

    @property
    def heard_at(self) -> float:
        return self._wear.heard_at

    @property
    def pulse_at(self) -> float:
        return self._wearable.pulse_at

    @property
    def touches_skin(self) -> bool | None:
        """None for a device that has never reported contact, as some never do."""
        return self._wearable.contact.touching if isinstance(self._wearable, HeartSensor) else None

    @property
    def away(self) -> Away | None:
        return self._wearable.presence.away

    @property
    def has_left(self) -> bool:
        """Whether the last word to `monitor` and the log was that the wearer had left."""
        return self._wearable.is_shown_away

    @property
    def desk_dbm(self) -> float | None:
        return self._wearable.presence.level

    def strength_dbm(self, now: float) -> float | None:
        return self._wearable.presence.strength(now)
