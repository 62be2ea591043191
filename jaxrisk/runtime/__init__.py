"""Devices, precision, compilation, and the store of compiled programs."""
