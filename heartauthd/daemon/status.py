"""Puts what the trust machine and the connectors know together, as `status` reports it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from heartauthd.common.errors import HeartauthError
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT, PAIR_IMPORTED, UNPAIRED, State
from heartauthd.daemon import clock
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.store.enrolments import Description
from heartauthd.trust.reasons import UNOBSERVED, Away, Doubt, Reason, Why, code_of
from heartauthd.trust.view import AccountView
from heartauthd.wording import advice, state_of, wear_words, words

if TYPE_CHECKING:
    from heartauthd.daemon.account import Account

# What a wear last heard of the link. It stays the wear's reason until a pulse begins the next one.
_OF_THE_LINK = (Why.NO_WEAR_YET, *UNOBSERVED)


@dataclass(frozen=True)
class LastRefusal:
    """What the last refused unlock was told. Some lock screens do not show that."""

    cause: str
    is_untold: bool
    time: float


def account_status(account: "Account", warnings: list[str]) -> Status:
    view = account.machine.view()
    shown = {address: device_status(each, view) for address, each in account.devices.items()}
    imported = [_unpaired_status(each) for each in account.enrolments if each.unpaired]
    # The device that is nearest to unlocking speaks for the account.
    address, doubt = next(iter(view.doubts.items()), ("", Doubt(Why.NO_DEVICE)))
    device = account.devices.get(address)
    if doubt is None:
        reason, code = shown[address].reason, shown[address].reason_code
    elif imported and not address:
        reason, code = imported[0].reason, imported[0].reason_code
    else:
        reason, code = explain(doubt, device), code_of(current(doubt.reason, device))
    refusal = account.last_refusal
    password = None if doubt is None or view.is_paused else view.password_reason
    return Status(
        user=account.user,
        trusted=doubt is None,
        reason=reason,
        reason_code=code,
        advice=_advice(doubt, view, device),
        paused=view.is_paused,
        paused_until=view.paused_until,
        failures=view.failures,
        second_factor_failures=view.second_factor_failures,
        lock=view.lock_is_on,
        guarded=view.is_armed,
        devices=[*shown.values(), *imported],
        away=doubt is not None and any(each.away for each in shown.values()),
        departures=view.departures,
        locks=view.locks,
        unconfirmed_locks=view.unconfirmed_locks,
        password_code=code_of(password) if password else None,
        left_because=view.departure_reason and words(view.departure_reason),
        password_needed=words(password) if password else None,
        refused_because=refusal.cause if refusal else None,
        refused_time=refusal.time if refusal else None,
        untold=refusal.is_untold if refusal else False,
        warnings=warnings,
        fault=account.fault.cause if account.fault else None,
        remedy=account.fault.remedy if account.fault else None,
        notice=account.notice,
    )


def _advice(doubt: Doubt | None, view: AccountView, device: BoundDevice | None) -> str | None:
    if doubt is None:
        return None
    if doubt.reason is Why.NOT_VOUCHED and view.password_reason is None:  # A match is to come.
        return advice(Doubt(Why.MATCHING))
    if view.password_reason and doubt.reason is not Why.NOT_CONNECTED:
        return advice(Doubt(view.password_reason)) or None
    return advice(replace(doubt, reason=current(doubt.reason, device))) or None


def device_status(device: BoundDevice, account: AccountView) -> DeviceStatus:
    view, connector, heart = device.view, device.connector, device.reader.heart
    fault = _current_fault(device, account.holds_devices)
    obstacle = connector.obstacle if fault else None
    reason = current(view.reason, device)
    if account.is_paused and view.reason in _OF_THE_LINK:
        reason = Why.PAUSED
    away = _still_away(view.away, device) if view.is_worn else None
    return DeviceStatus(
        address=device.device.address,
        model=connector.model,
        connected=connector.link is not None,
        bonded=device.device.bonded and not connector.must_be_bound_again,
        battery=device.reader.battery,
        heart_rate_bpm=device.reader.heart_rate_bpm if device.stream else None,
        state=state_of(view.stage, view.can),
        reason=wear_words(reason, view.can),
        reason_code=code_of(reason),
        can_beckon=connector.can_beckon,
        warning=low_battery(device) or (str(fault) if fault else None),
        streaming=device.stream is not None,
        away=words(away) if away else None,
        strength_dbm=view.strength_dbm(clock.now()),
        desk_dbm=view.desk_dbm,
        lock_only=not view.can.proves_wear,
        days_learnt=heart.days_learnt if heart and view.learns else None,
        bind_again=connector.must_be_bound_again,
        can=view.can,
        needs_attention=connector.needs_attention and obstacle is not None,
        fault=obstacle.cause if obstacle else None,
        remedy=obstacle.remedy if obstacle else None,
    )


def explain(doubt: Doubt, device: BoundDevice | None) -> str:
    """The machine knows only that there is no link. The connector knows why."""
    if device is None:
        return words(doubt)
    if doubt.reason is Why.NOT_CONNECTED and device.connector.fault:
        return device.connector.fault.cause
    reason = current(doubt.reason, device)
    return words(replace(doubt, reason=reason, away=_still_away(doubt.away, device)))


def current(reason: Reason, device: BoundDevice | None) -> Reason:
    """Once a link is back, its loss is no longer the reason."""
    is_linked = device is not None and device.connector.link is not None
    return Why.NO_PULSE_YET if is_linked and reason in _OF_THE_LINK else reason


def low_battery(device: BoundDevice) -> str | None:
    battery = device.reader.battery
    if battery is not None and battery <= LOW_BATTERY_PERCENT:
        return f"the battery is low ({battery} %)"
    return None


def _still_away(away: Away | None, device: BoundDevice) -> Away | None:
    """Once a lost link is back, all that holds is that the wearer has not been seen since."""
    return Away.UNSEEN if away is Away.LINK and device.connector.link else away


def _current_fault(device: BoundDevice, is_held: bool) -> HeartauthError | None:
    """The connector keeps its last fault until the device streams again."""
    connector = device.connector
    if not is_held:
        return connector.fault if connector.must_be_bound_again else None
    return connector.obstacle if connector.link else connector.fault


def _unpaired_status(description: Description) -> DeviceStatus:
    sensor, address = description.sensor, description.slot
    fault, remedy = f"{sensor.label} {UNPAIRED}", PAIR_IMPORTED.format(address)
    return DeviceStatus(
        address=address,
        model=sensor.label.removesuffix(f" {address}"),
        connected=False,
        bonded=False,
        battery=None,
        heart_rate_bpm=None,
        state=State.ABSENT,
        reason=f"the device {UNPAIRED}",
        reason_code="unpaired",
        warning=f"{fault}. {remedy}",
        streaming=False,
        lock_only=not sensor.can.proves_wear,
        bind_again=True,
        can=sensor.can,
        fault=fault,
        remedy=remedy,
    )
