"""Moved."""

from heartauthd.matching.thesis import AcDct as AcDct
from heartauthd.matching.thesis import Hrv as Hrv
from heartauthd.matching.thesis import autocorrelation as autocorrelation
