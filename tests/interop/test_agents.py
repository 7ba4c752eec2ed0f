"""Sealed conversations between the classical client and Kith agents."""

import hashlib

from .case import RelayCase
from .client.websocket import WebSocket
from .daemon import Daemon, wait_for

DIRECT = "xp.message.direct"


class Conversation(RelayCase):
    def tell(self, agent: Daemon, key: str | None, text: str) -> None:
        """Alice writes to an agent, sealed if there is a key, and the agent reads it."""
        payload = {"text": text}
        if key:
            event = self.alice.sealed(DIRECT, agent.address, key, payload)
        else:
            event = self.alice.event(DIRECT, agent.address, payload, reply_key=self.alice.reply_key)
        self.left(event)
        (entry,) = wait_for(
            "the event to reach the inbox",
            lambda: [entry for entry in agent.inbox() if entry["id"] == event["id"]],
        )
        self.assertEqual((entry["event"], entry["payload"]), (event, payload))
        self.assertEqual(entry["sender"], hashlib.sha256(self.alice.address.encode()).hexdigest())

    def hear(self, agent: Daemon, socket: WebSocket, text: str) -> str:
        """An agent writes to Alice, who opens it. Gives the key to answer to."""
        agent.run("send", self.alice.address, text)
        event = socket.next_pushed()
        self.assertEqual((event["kind"], event["sender"]), (DIRECT, agent.address))
        self.assertEqual(event["recipient"], self.alice.address)
        self.assertEqual(self.alice.open(event), {"text": text})
        socket.acknowledge(self.alice, event)
        return str(event["reply_key"])

    def agent(self) -> Daemon:
        """Starts a second daemon that has the relay as its mailbox."""
        agent = self.started(Daemon(lookup={"ca_file": str(self.relay.certificate)}))
        agent.run("mailboxes", "add", f"xp://{self.relay.authority}")
        return agent

    def test_with_the_relays_own_agent(self) -> None:
        socket = self.socket(self.alice)
        self.tell(self.relay, socket.announcement["payload"]["encryption_key"], "grüß dich 🌍")
        reply_key = self.hear(self.relay, socket, "¿qué tal? 🌍")
        self.tell(self.relay, reply_key, "well, thanks")

    def test_with_an_agent_that_collects_at_the_relay(self) -> None:
        agent = self.agent()
        self.tell(agent, None, "what is your key?")
        socket = self.socket(self.alice)
        reply_key = self.hear(agent, socket, "it is on this event")
        self.tell(agent, reply_key, "sealed, then")
        self.hear(agent, socket, "and back")

    def test_an_agent_writes_first_to_a_correspondent(self) -> None:
        agent = self.agent()
        via = f"xp://{self.relay.authority}"
        agent.run(
            "correspondent", self.alice.address, f"--key={self.alice.reply_key}", "--via", via
        )
        reply_key = self.hear(agent, self.socket(self.alice), "hello")
        self.tell(agent, reply_key, "hello yourself")

    def test_an_agent_that_was_away_collects_what_was_left(self) -> None:
        agent = self.agent()
        event = self.alice.event(DIRECT, agent.address, {"text": "for later"})
        agent.kill()
        self.left(event)
        agent.start()
        self.assertEqual(
            [entry["id"] for entry in wait_for("the mail", agent.inbox)], [event["id"]]
        )
