#!/usr/bin/env bash
# Bob runs the Python service of words.py beside his daemon, and Alice calls it from hers.
source "$(dirname "$0")/common.sh"

up bob; up alice; meet bob alice
python3 "$here/words.py" "$homes/bob" &
is_running() { quiet bob offers | grep running; }
await is_running

say "Bob lets Alice call it, and she finds it by what she means to do."
as bob grants add alice --capability acme.words.count
as alice describe bob "how many words are in this text" | expect acme.words.count

say "She calls it. Progress comes first, and then the answer."
as alice call bob acme.words.count '{"text": "to be or not to be", "top": 2}' | expect '{"words":6,"top":{"to":2,"be":2}}'

say "The contract refuses one bad payload, and the service another."
refused FIELD_INVALID_TYPE alice call bob acme.words.count '{"text": 7}'
refused "it has no words" alice call bob acme.words.count '{"text": "..."}'
