"""Names the enrolled person whose template a recording fits best."""

import asyncio
from collections.abc import Sequence
from functools import partial

from heartauthd.common.errors import NotEnrolled
from heartauthd.common.results import Identity
from heartauthd.common.vocabulary import START, Decision, Level
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.observer import Observer
from heartauthd.matching.templates import Templates
from heartauthd.matching.verification import Evidence, drain, settle
from heartauthd.sources.source import Source
from heartauthd.store.enrolments import Description


async def identify(
    templates: Templates, held: Sequence[Description], source: Source, level: Level
) -> Identity:
    async with source as stream:
        sensor = stream.sensor
        held = [
            d
            for d in held
            if d.sensor.kind is sensor.kind
            and d.has_template
            and (
                len(d.sensor.channels) == len(sensor.channels)
                or not entry_for(d.method).per_channel
            )
        ]
        if not held:
            raise NotEnrolled(f"nobody is enrolled with such {sensor.kind.name}", START)
        methods = [
            await asyncio.to_thread(load_method, name, sensor.kind)
            for name in {d.method for d in held}
        ]
        evidence = {method.name: Evidence(method) for method in methods}
        readers = [(Observer(method, sensor), evidence[method.name]) for method in methods]
        async for event in stream.events:
            for observer, gathered in readers:
                await asyncio.to_thread(drain, partial(observer.feed, event), gathered)
            if all(gathered.done for _, gathered in readers):
                break
        for observer, gathered in readers:
            await asyncio.to_thread(drain, observer.finish, gathered)

    def margins() -> list[tuple[float, str]]:
        """No early stop here: the first to pass a threshold need not be the most alike."""
        matchers = [(description, templates.matcher(description)) for description in held]
        usable = [(d, matcher) for d, matcher in matchers if matcher.background.offers(level)]
        if not usable:
            matchers[0][1].background.check_level(level)
        found = []
        for description, matcher in usable:
            score = settle(matcher.scores(evidence[description.method].observations)).score
            if score is not None:
                threshold, _ = matcher.background.bounds(matcher.method, level)
                found.append((score - threshold, description.user))
        return found

    if not (found := await asyncio.to_thread(margins)):
        why = f"not enough usable signal: {readers[0][1].tally.shortfall()}"
        return Identity(Decision.UNDECIDED, None, None, why, sensor.simulated)
    margin, user = max(found)
    if margin >= 0:
        why = f"the best match among {len(found)} template(s)"
        return Identity(Decision.MATCH, user, margin, why, sensor.simulated)
    why = f"none of {len(found)} template(s) matches"
    return Identity(Decision.NO_MATCH, None, margin, why, sensor.simulated)
