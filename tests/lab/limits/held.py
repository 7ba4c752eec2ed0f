"""How much a node holds of what others give it."""

from __future__ import annotations

import contextlib
import json
import sqlite3
from collections.abc import Callable

from ..daemon import Daemon, Json, ok, stop, wait
from ..mailboxes import Resolver, cover, endpoint
from ..scenario import Lab
from .common import KIB, UNPACED, ask, attempt, check_refusal, each, limit, long_limit, made_up_id, pair, promptly

LATER = "2999-01-01T00:00:00Z"


def check_held(alice: Daemon, bob: Daemon, most: int, space: str, kind: str, payload: Callable[[int], Json]) -> None:
    """Notices are sent as live calls, since then each has an answer.

    Sending so many would take up to an hour, so all but the first and the last two are copies in Bob's database.
    """
    ask(alice, bob, kind, payload(0))
    stop(bob)
    with contextlib.closing(sqlite3.connect(bob.home / "kith.db")) as database, database:
        (value,) = database.execute("SELECT value FROM records WHERE space = ?", [space]).fetchone()
        copies = ((space, made_up_id(n), value) for n in range(most - 3))
        database.executemany("INSERT INTO records (space, key, value) VALUES (?, ?, ?)", copies)
    bob.start()
    alice.await_path(bob, "direct")
    for n in (1, 2):
        ask(alice, bob, kind, payload(n))
    with promptly():
        check_refusal(attempt(alice, bob, kind, payload(3)), "QUOTA_EXCEEDED", f"holds {most} ")


@limit
def limit_of_tasks_and_shares_held(lab: Lab) -> None:
    alice, bob = pair(lab)
    order = {"task": "count", "parameters": {}, "delegate_to": bob.id, "timeout": 3600, "deadline": LATER}
    share = {"permissions": ["read"]}
    check_held(alice, bob, 1000, "xp.delegations", "xp.agent.delegate", lambda n: order | {"nonce": str(n)})
    check_held(alice, bob, 10_000, "xp.shares", "xp.sharing.grant", lambda n: share | {"resource": f"lab.r{n}"})

    # Another agent has quotas of its own.
    carol = Daemon(lab.server(), bob)
    carol.befriend(bob)
    carol.await_path(bob, "direct")
    ask(carol, bob, "xp.agent.delegate", order | {"nonce": "0"})
    ask(carol, bob, "xp.sharing.grant", share | {"resource": "lab.r0"})


@limit
def limit_of_locks_held(lab: Lab) -> None:
    grant = {"token": "00" * 32, "issued_at": "2020-01-01T00:00:00Z", "renewable": False, "grace_secs": 0}
    alice, bob = pair(lab)
    kind = "xp.license.grant"
    check_held(alice, bob, 100_000, "xp.locks.held", kind, lambda n: grant | {"license_id": str(n), "views": 1})


@long_limit
def limit_of_introductions(lab: Lab) -> None:
    alice, bob = pair(lab, UNPACED)

    def introduce(n: int) -> None:
        ask(alice, bob, "xp.contact.introduction", {"agent_id": made_up_id(n)})

    def held() -> set[str]:
        return {it["agent_id"] for it in bob.get("/xp/contact-requests")["requests"]}

    each(set(range(1000)), introduce)
    with promptly():
        last = attempt(alice, bob, "xp.contact.introduction", {"agent_id": made_up_id(1000)})
        check_refusal(last, "QUOTA_EXCEEDED", "holds 1000 ")
    assert held() == set(map(made_up_id, range(1000)))


@long_limit
def limit_of_a_collections_entities(lab: Lab) -> None:
    alice, bob = pair(lab, UNPACED)
    ok(bob, "PUT /xp/collections/lab.item", access="contacts")

    def create_thousand(start: int) -> None:
        operations = [{"operation": "create", "payload": {"id": str(start + n)}} for n in range(1000)]
        results = ask(alice, bob, "lab.item.batch", {"operations": operations})["results"]
        assert sum(it["kind"] != "xp.error" for it in results) == 1000, results[-1]

    each(range(0, 100_000, 1000), create_thousand)
    with promptly():
        check_refusal(attempt(alice, bob, "lab.item.create", {}), "QUOTA_EXCEEDED", "100000 entities")
    ask(alice, bob, "lab.item.delete", {"id": "0"})
    ask(alice, bob, "lab.item.create", {})


@long_limit
def limit_of_a_groups_log(lab: Lab) -> None:
    alice = Daemon(lab.server())
    log = f"/xp/groups/{ok(alice, 'POST /xp/groups', name='lab')['group_id']}/messages"

    def say(n: int) -> None:
        ok(alice, f"POST {log}", text=str(n))

    def kept() -> list[int]:
        numbers, after = [], 0
        while page := alice.get(f"{log}?after={after}")["messages"]:
            numbers += [int(it["text"]) for it in page]
            after = page[-1]["seq"]
        return sorted(numbers)

    say(0)
    each(range(1, 10_000), say)
    assert kept() == list(range(10_000))
    say(10_000)
    assert kept() == list(range(1, 10_001))


@limit
def limit_of_a_plans_contacts(lab: Lab) -> None:
    """A contact counts as 84 bytes and its label. The crowd is blocked, so that nobody looks for it."""
    count, room = divmod(200 * KIB, 84)
    alice, acme = pair(lab)
    stop(alice)
    contacts = [{"agent_id": made_up_id(n), "trust_level": "blocked"} for n in range(count - 1)]
    contacts.append({"agent_id": acme.id, "trust_level": "trusted", "label": "x" * room})
    (alice.home / "contacts.json").write_text(json.dumps({"version": 1, "contacts": contacts}))
    alice.start()
    alice.await_path(acme, "direct")
    ok(alice, "PUT /xp/recovery", organization=acme.id)
    assert alice.get("/xp/recovery")["own"]["left_out"] == 0
    wait("the longest list to be taken", lambda: not alice.get("/xp/recovery")["own"]["unconfirmed"])
    ok(alice, f"PATCH /contacts/{acme.id}", label="x" * (room + 1))
    assert alice.get("/xp/recovery")["own"]["left_out"] == 1


@limit
def limit_of_endpoints(lab: Lab) -> None:
    """Each domain is an entry of its own, although all name one relay."""
    dns, shop = Resolver(lab.server()), endpoint(lab, "shop.test")
    cover("/etc/hosts", f"{shop.host.ip} shop.test\n")
    record = shop.get("/xp/mailboxes")["holding"]["txt_record"]
    dns.records = {f"_xp.d{n}.test": [record] for n in range(257)}
    alice = Daemon(lab.server(), config=f"lookup.ca_file = '{shop.home / 'cert'}'")
    shop.trust(alice)
    for n in range(256):
        ok(alice, "POST /xp/mailboxes", mailbox=f"xp://d{n}.test", announced=n == 0)
    with promptly():
        refusal = alice.post("/xp/mailboxes", mailbox="xp://d256.test", announced=False)
    assert refusal.get("code") == "QUOTA_EXCEEDED" and "256 endpoints" in refusal["error"], refusal
    assert len(alice.get("/xp/mailboxes")["mailboxes"]) == 256
