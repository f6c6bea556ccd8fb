"""heartauthd. It gathers the facts that `trust` decides on, and acts on the decisions."""
