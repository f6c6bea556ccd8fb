from heartauthd.trust.reasons import MAX_FAILURES as MAX_FAILURES
