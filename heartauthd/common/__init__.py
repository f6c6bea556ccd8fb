"""What every layer uses: terms, errors, settings, locations and safe writing of files."""
