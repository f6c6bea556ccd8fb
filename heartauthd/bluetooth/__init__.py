"""Bluetooth wearables, through bleak and BlueZ."""
