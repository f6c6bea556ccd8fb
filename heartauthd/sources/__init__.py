"""Where samples come from: a Bluetooth device, a recording or the simulator."""
