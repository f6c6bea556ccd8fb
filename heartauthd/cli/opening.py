"""For the commands that do not import `frontend.opening` yet."""

from heartauthd.frontend.opening import *  # noqa: F403
