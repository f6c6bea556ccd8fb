from heartauthd.cli.demo import DESK_DBM, KITCHEN_DBM, changed, happened, heading

__all__ = ["DESK_DBM", "KITCHEN_DBM", "changed", "happened", "heading"]
