"""A desktop's notification server."""

from tests.rigs.bus import Service


class Notifications(Service):
    name = "org.freedesktop.Notifications"

    def __init__(self, bus):
        super().__init__(bus)
        self.shown, self.count = {}, 0

    def Notify(self, message):
        _, replaces, _, title, body, *_ = message.body
        self.count += 1
        self.shown[number := replaces or self.count] = f"{title}: {body}"
        return "u", [number]

    def CloseNotification(self, message):
        del self.shown[message.body[0]]

    def has(self, text):
        return any(text in shown for shown in list(self.shown.values()))
