"""Moved."""

from heartauthd.matching.collecting import SittingCollector
from heartauthd.matching.enroller import GLIMPSE_S as GLIMPSE_S
from heartauthd.matching.method import Method
from heartauthd.matching.method import build_template as build_template
from heartauthd.matching.observer import observations_of as observations_of


class Gathering(SittingCollector):
    def __init__(self, method: Method, endless: bool) -> None:
        super().__init__(method)
