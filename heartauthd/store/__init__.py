"""The SQLite store: sealed enrolments and passkeys, account state and the audit trail."""
