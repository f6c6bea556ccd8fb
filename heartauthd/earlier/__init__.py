"""What earlier releases offered and nothing here uses. `moves` leads their old paths to it."""
