from heartauthd.matching.learning import Moments as Moments
