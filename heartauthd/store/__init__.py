"""The SQLite store: sealed enrolments, account state and the audit trail."""
