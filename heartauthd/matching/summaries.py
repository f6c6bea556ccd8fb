"""What commands are told of a stored enrolment."""

from heartauthd.common.results import Summary
from heartauthd.store.enrolments import Description


def summary_of(description: Description) -> Summary:
    sensor, device = description.sensor, description.device
    return Summary(
        user=description.user,
        kind=sensor.kind,
        channels=sensor.channels,
        method=description.method,
        source=sensor.label,
        address=device.address if device else None,
        bonded=bool(sensor.device and sensor.device.bonded),
        simulated=sensor.simulated,
        seconds=round(description.seconds),
        sittings=description.sittings,
        learned=description.learned,
        updated=description.updated,
        days_learnt=description.days_learnt if description.has_template else 0,
        lock_only=not sensor.can.proves_wear,
        can=sensor.can,
        imported=description.unpaired is not None,
        profile=device.profile if device else None,
    )
