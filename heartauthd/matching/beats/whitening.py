"""Moved."""

from heartauthd.matching.beats.embedding import fit_whitening as fit_whitening
