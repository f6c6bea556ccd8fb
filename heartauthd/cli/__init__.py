"""The `heartauth` command line. Modules here import their heavy parts only when run."""
