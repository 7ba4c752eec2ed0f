"""Interoperability tests of the relay, driven by an independent client."""
