"""Every way in, against every reason to refuse. `TABLE`, at the end, is the test."""

from __future__ import annotations

import errno
import re
import shutil
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..daemon import Daemon, ok, restart, stop, wait
from ..network import dropping
from ..scenario import Lab, scenario
from .clients import Session, api, dial, serials
from .teams import ENDED, Claim, Joining, Log, PassedOn, Team, TeamGrant
from .ways_in import (
    BRIEF,
    DENIED,
    EXPIRED,
    FAST,
    LASTING,
    REVOKED,
    SLOW,
    Bare,
    Client,
    Direct,
    Gossip,
    Group,
    HubClient,
    HubReader,
    Mailbox,
    McpClient,
    McpReader,
    Relayed,
    SharedTool,
    Web,
)

# The cells, for a sender


def block(way: Direct) -> None:
    alice = way.sender()
    earlier = way.passes(alice)
    way.bob.trust(alice, "blocked")
    way.refuses(alice, DENIED)
    assert (earlier not in way.shown()) == way.hides, "what it sent earlier is still shown"
    way.bob.trust(alice)
    way.readmit(alice)
    way.catch_up()
    way.passes(alice)
    assert earlier in way.shown()


def pin(way: Direct, sender: Daemon, verb: str = "pin") -> None:
    way.bob.cli("contacts", verb, sender.id, sender.machine)
    machines = way.bob.get(f"/contacts/{sender.id}/machines")["machines"]
    assert [it["pinned"] for it in machines if it["machine_id"] == sender.machine] == [verb == "pin"]


def thief(way: Direct) -> None:
    alice = way.sender()
    pin(way, alice)
    way.passes(alice)
    stop(alice)
    other = way.sender(key_of=alice)
    pin(way, other)
    earlier = way.passes(other)
    pin(way, other, "unpin")
    way.refuses(other, DENIED)
    meanwhile = way.shown()
    pin(way, other)
    way.catch_up()
    way.passes(other)
    way.audit()
    assert (earlier not in meanwhile) == way.hides, "what the other machine sent earlier was still shown"


def unvouched(way: Bare | PassedOn) -> None:
    """No machine vouches for a bare event, or an entry that is passed on, so any pin refuses it."""
    alice = way.sender()
    way.passes(alice)
    pin(way, alice)
    way.refuses(alice, DENIED)
    pin(way, alice, "unpin")
    way.catch_up()
    way.passes(alice)


def disown(way: Direct) -> None:
    """Bob revokes a contact's key."""
    alice = way.sender()
    way.passes(alice)
    ok(way.bob, f"POST /contacts/{alice.id}/revoke", reason="stolen")
    way.refuses(alice, DENIED)


def renounce(way: Direct, alice: Daemon) -> None:
    ok(alice, "POST /xp/keys/revocations", key=alice.id, own_key=True)
    wait("the revocation", lambda: alice.id in str(way.bob.get("/xp/keys")["revocations"]))


def revoke(way: Direct) -> None:
    """A key revokes itself, which hides nothing that it delivered; and then Bob revokes another."""
    earlier = way.passes(alice := way.sender())
    renounce(way, alice)
    way.refuses(alice, REVOKED)
    assert earlier in way.shown()
    disown(way)


def evict(way: Relayed) -> None:
    """Likewise, but the relay has heard too. Bob refuses the event only if it outruns the circuit's end."""
    way.passes(alice := way.sender())
    renounce(way, alice)
    sent = way.post(alice, way.unwelcome())
    wait("a refusal", lambda: re.search(f"{REVOKED}|by its relay", str(alice.get(f"/xp/outbox/{sent['id']}"))))
    wait("the circuit to end", lambda: not alice.peer(way.bob))
    disown(way)


def silence(way: Gossip) -> None:
    """Likewise, but the hub has heard too, and is no longer a peer that the message could go to."""
    way.passes(alice := way.sender())
    renounce(way, alice)
    assert (hub := way.hub)
    assert not hub.peer(alice)
    alice.publish("news", text := way.unwelcome())
    disown(way)
    assert text not in way.forwarded.texts


def late(way: Direct) -> None:
    """By its sender's slow clock the event is still good, so it is not the sender that gives up."""
    alice = way.sender(clock=SLOW)
    way.passes(alice, expires_in=LASTING)
    way.refuses(alice, EXPIRED, expires_in=BRIEF)
    way.passes(alice, expires_in=LASTING)


def stale(way: Gossip) -> None:
    """A topic message has no expiry but Bob's limit on skew."""
    alice = way.sender(clock=SLOW)
    way.refuses(alice, EXPIRED)
    restart(alice)
    way.join(alice)
    way.passes(alice)


def replay(way: Direct) -> None:
    """The sender goes back to a copy of its home in which two events had yet to leave."""
    alice, texts = way.sender(), [f"once-{next(serials)}" for _ in range(2)]
    way.passes(alice)
    mute = dropping("output", "oifname up0")
    alice.host.rules("mute", mute)
    sent = [way.post(alice, text) for text in texts]
    alice.kill()
    copy = shutil.copytree(alice.home, f"{alice.home}-copy")
    for home in (alice.home, Path(copy)):
        alice.home = home
        alice.host.rules("mute", mute)
        alice.start()
        assert [alice.get(f"/xp/outbox/{it['id']}")["state"] for it in sent] == ["queued"] * 2
        alice.host.rules("mute")
        assert not any(way.fate(alice, it) for it in sent)
        way.passes(alice, expires_in=LASTING)
        assert [text for text in way.shown() if text in texts] == texts
        stop(alice)


def resubmit(way: Bare) -> None:
    """The relay is given the same event again, after Bob has collected it."""
    alice, text = way.sender(), f"once-{next(serials)}"
    sent = way.post(alice, text)
    for _ in range(2):
        assert not way.fate(alice, sent)
        way.passes(alice)
        assert way.shown().count(text) == 1


def ungranted(way: Direct) -> None:
    """A request to a collection: before its grant, under it, and after it."""
    alice, kind = way.sender(), "lab.item.create"
    ok(way.bob, "PUT /xp/collections/lab.item", access="grant")

    def ask(name: str, wanted: str) -> None:
        assert way.answer(alice, "", kind=kind, payload={"name": name}) == wanted
        assert not way.path or way.call(alice, kind, {"name": name}) == wanted

    ask("early", DENIED)
    grant = ok(way.bob, "POST /xp/grants", grantee=alice.id, permissions=["write"], entities=["lab.item"])
    ask("granted", "")
    ok(way.bob, f"DELETE /xp/grants/{grant['id']}")
    ask("tardy", DENIED)
    items = str(ok(way.bob, "POST /xp/call", to=way.bob.id, kind="lab.item.query")["payload"])
    assert [name for name in ("early", "granted", "tardy") if name in items] == ["granted"], items
    assert alice.peer(way.bob).get("path") == way.path


def outsider(way: Group) -> None:
    """Membership is the grant. The last message is sent as a user would send it."""
    alice = way.sender()
    way.passes(alice)
    way.change(remove=[alice.id])
    assert way.answer(alice, way.unwelcome()) == DENIED
    assert way.fetch_list(alice) == "ENTITY_NOT_FOUND"
    way.change(add=[alice.id])
    path = f"/xp/groups/{way.id}"
    wait("the list", lambda: alice.get(path).get("epoch") == way.bob.get(path)["epoch"])
    ok(alice, f"POST {path}/messages", text="back")
    wait("the message", lambda: "back" in way.shown())


def unshared(way: SharedTool) -> None:
    alice = way.sender()
    way.passes(alice)
    ok(way.bob, f"DELETE /xp/grants/{way.grant}")
    way.refuses(alice, DENIED)
    assert way.answer(alice, way.unwelcome()) == DENIED
    way.join(alice)
    way.passes(alice, expires_in=LASTING)


def stranger(way: McpReader) -> None:
    """A stranger's words reach the model only if it asks for them."""
    alice = way.sender()
    ok(way.bob, f"DELETE /contacts/{alice.id}")
    text, marker = way.passes(alice, expires_in=LASTING), way.passes(way.friend)
    assert {text, marker} & set(way.given(include_strangers=False)) == {marker}


def observer(way: HubReader) -> None:
    """An observer is sent no message, though it is sent the change that follows one."""
    session = Session(way.bob, way.token("observer"))
    way.passes(way.friend)
    alice = way.sender()
    wait("the change", lambda: alice.id in str(session.events("ContactUpdate")))
    assert not session.events("InboxEvent")


# The cells, for a team


def expel(way: Team) -> None:
    """A key that revokes itself is also taken off the roster."""
    earlier = way.passes(alice := way.sender())
    renounce(way, alice)
    wait("the removal", lambda: not way.role(way.bob, alice))
    way.refuses(alice, REVOKED)
    assert earlier in way.shown()
    disown(way)


def reoffered(way: Log) -> None:
    """On each new link, a member offers all that it holds."""
    earlier = way.passes(alice := way.sender())
    restart(way.bob)
    way.passes(alice)
    assert way.shown().count(earlier) == 1


def demoted(way: Log) -> None:
    """Alice writes before she hears that she is a reader, and again before she hears that she is out."""
    alice = way.sender()
    for role in ("reader", None):
        way.set_role(alice, "member")
        wait("her role", lambda: way.role(alice, alice) == "member")
        way.passes(alice)
        alice.host.rules("deaf", dropping("input", "iifname up0"))
        way.set_role(alice, role)
        assert not way.write(alice, way.unwelcome())
        alice.host.rules("deaf")
        wait("her to hear", lambda role=role: way.role(alice, alice) == role)
        assert way.write(alice, way.unwelcome()) == DENIED
        way.passes(way.friend)
        way.audit()


def dismissed(way: Claim | TeamGrant) -> None:
    """Membership is the grant, though she is still a contact. A reader may use a grant, but not claim."""
    way.passes(alice := way.sender())
    way.set_role(alice, "reader")
    if isinstance(way, Claim):
        way.refuses(alice, DENIED)
    else:
        way.passes(alice)
    way.set_role(alice, None)
    way.refuses(alice, DENIED)


def overdue(way: Claim) -> None:
    way.passes(alice := way.sender())
    task = way.add(way.unwelcome())
    assert not way.claim(alice, task, lease_seconds=1)
    wait("the lease to lapse", lambda: way.bob.get(f"/tasks/{task}")["state"] == "submitted")
    assert way.step(alice, task, "finish") == ENDED
    assert not way.step(way.bob, task, "cancel")


def taken(way: Claim) -> None:
    """A task is claimed again, while it is held and once it is over."""
    alice = way.sender()
    task = way.add(text := f"once-{next(serials)}")
    assert not way.claim(alice, task)
    assert way.step(way.friend, task, "claim") == "ENTITY_LOCKED"
    assert not way.step(alice, task, "finish")
    assert way.step(alice, task, "claim") == "CONSTRAINT_VIOLATED"
    assert way.shown().count(text) == 1


def outdated(way: Joining) -> None:
    """By Bob's clock alone."""
    alice = way.sender()
    lasting = way.link(text := f"welcome-{next(serials)}", expires_in=LASTING)
    brief = way.link(way.unwelcome(), expires_in=BRIEF)
    restart(way.bob, FAST)
    assert way.use(alice, brief) == ENDED
    assert not way.use(alice, lasting) and text in way.shown()
    restart(way.bob)


def spent(way: Joining) -> None:
    """Its one user may present it again, which changes nothing. Nobody else may."""
    alice = way.sender()
    link = way.link(team := f"once-{next(serials)}")
    assert [way.use(it, link) for it in (alice, alice, way.friend)] == ["", "", ENDED]
    assert {it["agent_id"] for it in way.bob.get(f"/teams/{team}")["members"]} == {way.bob.id, alice.id}


def cancelled(way: Joining) -> None:
    way.passes(alice := way.sender())
    link = way.link(way.unwelcome())
    ok(way.bob, "DELETE /invitations")
    assert way.use(alice, link) == "ENTITY_NOT_FOUND"


# The cells, for a client's own credential


def to_blocked(way: Client) -> None:
    """A client is no contact. But it cannot write to one that is blocked."""
    way.lets(token := way.token())
    way.bob.trust(way.friend, "blocked")
    way.stops(token, "blocked")
    way.bob.trust(way.friend)


def foreign(way: Client) -> None:
    """A token of the same agent on another machine; and no other host can connect at all."""
    way.lets(way.token())
    twin = Daemon(way.lab.server(), start=False)
    shutil.copy(way.bob.home / "agent.key", twin.home)
    twin.start()
    way.senders.append(twin)
    way.stops(way.token(of=twin), way.foreign)
    dial(twin.host, way.bob.address).close()
    with twin.host.socket() as probe:
        assert probe.connect_ex((way.bob.host.ip, int(api(way.bob).split(":")[1]))) == errno.ECONNREFUSED


def withdrawn(way: McpClient) -> None:
    way.lets(token := way.token())
    ok(way.bob, f"DELETE /tokens/{way.name}")
    way.stops(token, "UNAUTHORIZED")


def rekeyed(way: HubClient) -> None:
    """Only a new `api-token` ends the hub's tokens. A restart alone does not."""
    token = way.token()
    restart(way.bob)
    way.lets(token)
    stop(way.bob)
    (way.bob.home / "api-token").unlink()
    way.bob.start()
    way.stops(token, "signature")


def lapsed(way: Client) -> None:
    field = "expires_in" if isinstance(way, McpClient) else "ttl_seconds"
    brief, lasting = (way.token(**{field: seconds}) for seconds in (BRIEF, LASTING))
    way.lets(brief)
    restart(way.bob, FAST)
    way.lets(lasting)
    way.stops(brief, way.lapsed)
    restart(way.bob)


def session_id(way: McpClient) -> None:
    """A session's id is no credential."""
    way.lets(way.token())
    assert way.assistant.session
    way.stops("", "UNAUTHORIZED")


def transaction(way: HubClient) -> None:
    """A repeated `transactionId` succeeds, in a new session, and sends nothing."""
    for _ in range(2):
        assert not way.write(way.token(), "once", transaction="once")
        way.audit()
        assert way.shown().count("once") == 1


def weak(way: Client) -> None:
    way.lets(way.token())
    way.stops(way.token(way.weak[0]), way.weak[1])


# A cell that is not run says why. Rows start in order, so the slow ones are first.
MOCK = "no daemon repeats a batch; see `a_batch_may_be_late_but_not_repeated` in gossip/src/validator.rs"
KEPT = "an entry counts for as long as its team does"
UNTOLD = "Bob drops the stream, so the sender is told that he does not answer, and no refusal comes back"
OPEN = "a topic is open to whoever knows its name"

Cell = Callable[[Any], None] | str
# fmt: off
REFUSALS =      ("blocked",  "wrong machine", "revoked",  "expired", "replayed",  "no grant")
TABLE: dict[type[Direct], tuple[Cell, Cell, Cell, Cell, Cell, Cell]] = {
    Mailbox:    (block,      thief,           revoke,     late,      replay,      ungranted),
    Web:        (block,      thief,           revoke,     late,      replay,      ungranted),
    Bare:       (block,      unvouched,       revoke,     late,      resubmit,    ungranted),
    Direct:     (block,      thief,           revoke,     late,      replay,      ungranted),
    Relayed:    (block,      thief,           evict,      late,      replay,      ungranted),
    Gossip:     (block,      thief,           silence,    stale,     MOCK,        OPEN),
    Group:      (block,      thief,           revoke,     late,      replay,      outsider),
    SharedTool: (block,      thief,           revoke,     late,      replay,      unshared),
    Log:        (block,      thief,           expel,      KEPT,      reoffered,   demoted),
    PassedOn:   (block,      unvouched,       expel,      KEPT,      reoffered,   demoted),
    TeamGrant:  (block,      thief,           expel,      late,      replay,      dismissed),
    Claim:      (UNTOLD,     UNTOLD,          UNTOLD,     overdue,   taken,       dismissed),
    Joining:    (block,      thief,           revoke,     outdated,  spent,       cancelled),
    McpReader:  (block,      thief,           revoke,     late,      replay,      stranger),
    McpClient:  (to_blocked, foreign,         withdrawn,  lapsed,    session_id,  weak),
    HubReader:  (block,      thief,           revoke,     late,      replay,      observer),
    HubClient:  (to_blocked, foreign,         rekeyed,    lapsed,    transaction, weak),
}
# fmt: on


def run_row(lab: Lab, row: type[Direct]) -> list[str]:
    """Gives the cells that failed."""
    way, failed = row(lab), []
    for refusal, cell in zip(REFUSALS, TABLE[row], strict=True):
        if isinstance(cell, str):
            continue
        try:
            cell(way)
            way.audit()
        except Exception:  # noqa: BLE001 (the other cells still run, and this one is reported)
            failed.append(f"{row.__name__}, {refusal}")
            print(f"\n--- {failed[-1]}\n{traceback.format_exc()}{way.bob.log()[-1000:]}")
        while way.senders:
            stop(way.senders.pop())
    for daemon in filter(None, [way.friend, way.bob, way.hub]):
        stop(daemon)
    return failed


@scenario
def every_way_in_against_every_refusal(lab: Lab) -> None:
    with ThreadPoolExecutor(4) as pool:
        failed = [cell for cells in pool.map(lambda row: run_row(lab, row), TABLE) for cell in cells]
    Daemon.started.clear()  # Each failure has shown the log that matters.
    assert not failed, failed
