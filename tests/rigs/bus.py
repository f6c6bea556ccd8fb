"""A private D-Bus daemon, and the base of the services that are emulated on it."""

import asyncio
import inspect
import subprocess

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

from tests.rigs.loop import Loop

PROPERTIES = "org.freedesktop.DBus.Properties"
OBJECTS = "org.freedesktop.DBus.ObjectManager"


class PrivateBus(Loop):
    def __init__(self, config=None):
        super().__init__()
        kind = f"--config-file={config}" if config else "--session"
        command = ["dbus-daemon", kind, "--nofork", "--print-address"]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self.address = self._process.stdout.readline().decode().strip()

    def close(self):
        super().close()
        self._process.terminate()
        self._process.communicate()


class Service:
    """Objects with properties. A method call goes to the Python method of the same name."""

    name = ""

    def __init__(self, bus):
        self.bus, self.run = bus, bus.run
        self.objects = {}
        self.connection = None
        self._answering = set()

    async def start(self):
        self.connection = await MessageBus(self.bus.address, negotiate_unix_fd=True).connect()
        self.connection.add_message_handler(self._received)
        await self.connection.request_name(self.name)

    def crash(self):
        self.connection.disconnect()
        self.connection = None

    def signal(self, path, interface, member, signature, *body):
        if self.connection:
            self.connection.send(Message.new_signal(path, interface, member, signature, list(body)))

    def add(self, path, interface, **properties):
        self.objects[path] = {
            interface: {key: Variant(*value) for key, value in properties.items()}
        }
        self.signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", path, self.objects[path])

    def remove(self, path):
        self.signal("/", OBJECTS, "InterfacesRemoved", "oas", path, list(self.objects.pop(path)))

    def set(self, path, **values):
        ((interface, known),) = self.objects[path].items()
        changed = {key: Variant(known[key].signature, value) for key, value in values.items()}
        known.update(changed)
        self.signal(path, PROPERTIES, "PropertiesChanged", "sa{sv}as", interface, changed, [])

    def get(self, path, key):
        return next(iter(self.objects[path].values()))[key].value

    def GetManagedObjects(self, _message):
        return "a{oa{sa{sv}}}", [self.objects]

    def GetAll(self, message):
        if message.path not in self.objects:
            raise DBusError("org.freedesktop.DBus.Error.UnknownObject", message.path)
        return "a{sv}", [self.objects[message.path][message.body[0]]]

    def _received(self, message):
        if message.message_type is not MessageType.METHOD_CALL or not hasattr(self, message.member):
            return None
        task = asyncio.create_task(self._answer(message))
        self._answering.add(task)
        task.add_done_callback(self._answering.discard)
        return True

    async def _answer(self, message):
        try:
            result = getattr(self, message.member)(message)
            result = await result if inspect.isawaitable(result) else result
            reply = Message.new_method_return(message, *(result or ()))
        except DBusError as error:
            reply = Message.new_error(message, error.type, error.text)
        if self.connection:
            self.connection.send(reply)
