"""Enrolment, verification and the wear state machine. Time is always passed in."""
