"""The method interface, the default and thesis methods, enrolment and verification."""
