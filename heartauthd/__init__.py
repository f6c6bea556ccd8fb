"""Login and session lock by the heart signal of a Bluetooth wearable."""

__version__ = "0.7.0"
