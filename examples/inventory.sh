#!/usr/bin/env bash
# A shop runs the service of inventory.rs. A manager and a supplier call it from their own daemons.
source "$(dirname "$0")/common.sh"

"$(dirname "$KITH")/inventory" "$homes/shop" &
await quiet shop status
for agent in manager supplier; do up $agent; meet shop $agent; done

say "Being a contact allows nothing."
refused AUTHORIZATION_INSUFFICIENT supplier call shop acme.item.query

say "The manager may use every item, and the supplier only its own."
as shop grants add manager --permission read,write --entity acme.item
grant=$(as shop grants add supplier --permission read,write --entity acme.item --constraint 'acme.item owner=$self')
as supplier describe shop "check the stock" | expect acme.item.query

say "The manager asks to hear of items that are short."
as manager call shop acme.item.subscribe '{"filter": {"field": "stock", "op": "lt", "value": 10}}'

say "Both add items. One that breaks the contract never leaves its sender."
as manager call shop acme.item.create '{"name": "hammer", "stock": 40}'
as supplier call shop acme.item.create '{"name": "bolt", "stock": 3}'
refused FIELD_OUT_OF_RANGE supplier call shop acme.item.create '{"name": "nut", "stock": -1}'

say "Each finds what its grant covers."
as manager call shop acme.item.query '{"fields": ["name"]}' | expect '"total_count":2'
as supplier call shop acme.item.query '{"fields": ["name"]}' | expect '"items":[{"name":"bolt"}]'

say "The manager's inbox has its grant, and the item that is short."
as manager inbox --follow --limit 2 | expect acme.item.changed

say "The shop ends the supplier's grant."
as shop grants revoke "${grant#granted }"
refused AUTHORIZATION_INSUFFICIENT supplier call shop acme.item.query
