"""Searches of a large AXP catalogue, from a buyer's daemon: `python3 -m bench.catalogue [PRODUCTS]`.

Each figure is a whole POST /xp/call between two daemons. Calls are spaced by AXP's 100 ms.
"""

from __future__ import annotations

import itertools
import json
import random
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack

from .calls import KITH, Client, start

ROUNDS = 20
WORDS = [f"w{n}" for n in range(20_000)]
#: As in a language, the nth word is n times rarer than the first.
ZIPF = list(itertools.accumulate(1 / (n + 1) for n in range(len(WORDS))))
INTENTS = ["gift", "daily_commute", "hobby", "professional_use", "travel", "fashion"]
FILTERS = {"price": {"max": 500}, "availability": ["in_stock"], "intent": ["gift"], "soft_min": {"uniqueness_score": 0.5}}
NOTHING = {"intent": ["none"]}
SEARCHES = {
    "a word that all have": {"query": "lamps"},
    "a rare word": {"query": "w9000"},
    "two words and four filters": {"query": "w3 w40", "filters": FILTERS},
    "a page of 100": {"query": "w1", "limit": 100},
    "a filter that nothing fits": {"filters": NOTHING},
    "a word that all have, and a filter that nothing fits": {"query": "lamp", "filters": NOTHING},
}


def product(n: int, dice: random.Random) -> dict:
    def words(count: int) -> str:
        return " ".join(dice.choices(WORDS, cum_weights=ZIPF, k=count))

    return {
        "id": f"sku-{n}",
        "title": f"{words(4)} lamp",
        "short_desc": words(30),
        "price": {"currency": "EUR", "value": round(dice.uniform(1, 1000), 2)},
        "availability": {"state": dice.choice(["in_stock", "preorder"]), "quantity": n},
        "soft_signals": {"uniqueness_score": dice.random()},
        "intent_signals": [{"intent": it, "share": 0.5} for it in dice.sample(INTENTS, 2)],
        "agent_ranking_hint": {"primary": ["uniqueness_score"]},
    } | {"lang": "en", "country_of_origin": "PT", "tax_region": "EU"}


def main() -> None:
    count, dice = int(sys.argv[1]) if sys.argv[1:] else 100_000, random.Random(1)
    with ExitStack() as stack:
        (home, _), (other, _) = (start(stack, "--no-mdns", "--no-port-mapping") for _ in range(2))
        buyer = Client(other)
        to = buyer("POST /invitations/join", {"link": Client(home)("POST /invitations")["link"]})["agent_id"]
        (home / "all.jsonl").write_text("".join(json.dumps({"product": product(n, dice)}) + "\n" for n in range(count)))
        began = time.perf_counter()
        for command in [["import", home / "all.jsonl"], ["serve"]]:
            subprocess.run([KITH, "--home", home, "axp", *command], check=True, capture_output=True)
        print(f"importing {count} products: {time.perf_counter() - began:.1f} s")
        for what, search in SEARCHES.items():
            times = []
            for _ in range(ROUNDS):
                time.sleep(0.1)
                began = time.perf_counter()
                page = buyer("POST /xp/call", {"to": to, "kind": "axp.searchCatalog", "payload": search})["payload"]
                times.append(1000 * (time.perf_counter() - began))
            print(f"{what} ({len(page['items'])} found): median {statistics.median(times):.1f} ms, slowest {max(times):.1f} ms")


if __name__ == "__main__":
    main()
