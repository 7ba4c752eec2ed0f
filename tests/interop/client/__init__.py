"""A classical XProtocol client, written from docs/protocol and sharing no code with Kith."""
