"""Who may ask what of the daemon."""

import asyncio
import os

from heartauthd.common.config import Config
from heartauthd.common.errors import Refused
from heartauthd.daemon.server.connection import Peer


def is_administrator(peer: Peer) -> bool:
    """Root, or the daemon's own user, who can write the store anyway."""
    return peer.uid in (0, os.geteuid())


def check_administrator(peer: Peer, doing: str) -> None:
    if not is_administrator(peer):
        raise Refused(f"{doing} needs root", "Run the command with sudo.")


async def scope(peer: Peer, user: str | None) -> str | None:
    """The user asked about, if the peer may ask. None is everyone whom they may see."""
    if is_administrator(peer):
        return user
    name = await asyncio.to_thread(lambda: peer.name)  # A directory service may be slow.
    if name is None or user not in (None, name):
        raise Refused("you may only ask about yourself")
    return name


async def lock_users(peer: Peer, config: Config) -> list[str]:
    """Those with the continuous lock, as far as the peer may know of them."""
    name = await asyncio.to_thread(lambda: peer.name) if peer.uid else None
    return [user for user in config.lock_users if peer.uid == 0 or user == name]
