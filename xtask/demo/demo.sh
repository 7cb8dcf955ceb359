#!/bin/sh
# demo.sh PATH-TO-BEADLE. It needs git and python3. Everything it makes is in one temporary folder.
set -eu
here=$(dirname "$(readlink -f "$0")")
scratch=$(mktemp -d)
beadle=$1
servers=
export BEADLE_STATE_DIR="$scratch/state" HOME="$scratch/home" PATH=/usr/bin:/bin
unset SUDO_UID SUDO_GID
trap 'kill $servers; "$beadle" stop; rm -rf "$scratch"' EXIT

mkdir "$HOME" "$scratch/project" "$scratch/site"
cd "$scratch/project"
printf '[user]\nname = Demo\nemail = demo@example.com\n' > "$HOME/.gitconfig"
printf 'def add(a, b):\n    return a - b\n' > calc.py
echo 'API_KEY=not-a-real-key' > .env
cp "$here/agent.py" "$here/../../policies/examples/fix-a-bug.json" .
git init -q -b main . && git add calc.py && git commit -qm 'Add calc'
for port in 18080 18081; do
    python3 -u -m http.server -b 127.0.0.1 -d "$scratch/site" $port > "$scratch/$port.log" 2>&1 &
    servers="$servers $!"
done
for port in 18080 18081; do
    until [ -s "$scratch/$port.log" ]; do sleep 0.2; done
    grep -q Serving "$scratch/$port.log" || { cat "$scratch/$port.log"; exit 1; }
done

printf '\n$ beadle run --policy fix-a-bug.json -- python3 agent.py\n'
"$beadle" run --policy fix-a-bug.json -- python3 agent.py
printf '\n$ beadle audit show --run last    # without reads that were allowed, and .git\n'
"$beadle" audit show --run last | grep -v -e 'allow fs.read' -e '/\.git/'
printf '\n$ beadle audit verify\n'
"$beadle" audit verify
