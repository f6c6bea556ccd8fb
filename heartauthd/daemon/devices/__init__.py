"""Keeps the bound devices connected, and shares them with commands."""
