"""Enrolment, verification and identification, and the methods that they use.

`observer` turns a signal into observations, and `collecting` gathers those into a sitting or a
probe. A `Method` makes a template of sittings, and scores a probe against it with a background
model of other people. `templates` keeps them in the store, and `engine` serves the requests.
"""
