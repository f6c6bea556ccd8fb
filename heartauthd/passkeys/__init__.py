"""The machine's FIDO2 security key, in three processes that trust each other little.

    a browser <-> /dev/hidrawN <-> uhid <-> service <-> keyring, in the daemon <-> the wearer

`uhid` alone opens /dev/uhid, and only copies reports. `service` parses all that clients send
(`ctaphid`, `ctap`, `parameters`, `tokens`), and holds no passkey. It passes `orders` to `keyring`,
which asks the wearer and signs.
"""
