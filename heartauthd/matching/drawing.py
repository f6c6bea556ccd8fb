from heartauthd.matching.observer import draw as draw
