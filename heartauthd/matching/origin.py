from heartauthd.matching.background import Origin as Origin
