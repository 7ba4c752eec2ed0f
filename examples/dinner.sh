#!/usr/bin/env bash
# Three agents agree on a dinner. Jake's daemon is killed halfway, and nothing is lost.
source "$(dirname "$0")/common.sh"

up alice; up sarah; up jake; meet alice jake; meet alice sarah
has() { quiet "$1" proposals show "$id" | grep "$2"; }

say "Alice proposes. Jake and Sarah need not know each other."
as alice proposals new jake sarah --term what=dinner --term time=19:00 --option venue=Lucia --option venue=Nonna
id=$(quiet alice proposals | awk 'NR == 2 { print $1 }')

say "Sarah accepts, and Jake asks for a later time."
await has sarah "Awaiting *you"; await has jake "Awaiting *you"
as sarah proposals accept "$id" >/dev/null
as jake proposals counter "$id" --term time=19:30 --reason "an appointment" >/dev/null
as alice proposals show "$id" --wait 30 | expect countered

say "Jake's daemon is killed. Alice adopts his time, and Sarah accepts again, but only for Nonna."
kill -KILL "$daemon"; wait "$daemon" 2>/dev/null || true
as alice proposals accept "$id" >/dev/null
await has sarah "round 2"
as sarah proposals accept "$id" --round 2 --choose venue=Nonna >/dev/null

say "Jake comes back, finds the second round waiting, and accepts."
up jake
await has jake "round 2"
as jake proposals accept "$id" --round 2 >/dev/null
as sarah proposals show "$id" --wait 30 | expect committed

say "All three have signed. Anyone can check that, with no daemon and no keys."
as sarah proposals commitment "$id" | as outsider commitment verify - |
    expect '{"time":"19:30","venue":"Nonna","what":"dinner"}'
