"""For the demo, until it prints reasons as they are."""


def plainly(reason: str) -> str:
    return reason
