"""Between a device and the trust machine: finds what the signal shows, and words the reasons."""
