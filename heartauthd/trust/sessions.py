from heartauthd.trust.callers import Session as Session
