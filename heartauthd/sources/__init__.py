"""The shape that devices and recordings share as sources of samples, and the simulator."""
