"""The Bangle.js 2, which runs our program. docs/watch-protocol.md describes both ends."""
