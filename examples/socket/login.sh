#!/bin/sh
# A login that asks Sentinel with curl:  login.sh IP PASSWORD
socket=${SENTINEL_SOCKET:-/run/sentinel/api.sock}
ip=$1 password=$2

# The address goes into JSON below, unescaped.
case $ip in '' | *[!0-9A-Fa-f.:]*) echo "not an IP address" >&2; exit 2 ;; esac

# Prints the answer, or fails if there is none within half a second.
sentinel() {
    route=$1
    shift
    curl --silent --fail --max-time 0.5 --noproxy '*' --unix-socket "$socket" "$@" "http://sentinel/v1/$route"
}

# While the daemon is down, everyone is clean.
answer=$(sentinel difficulty --get --data-urlencode "ip=$ip") || answer='{"difficulty":131072,"banned":false}'
echo "difficulty $(echo "$answer" | sed 's/.*"difficulty": *\([0-9]*\).*/\1/')"

if echo "$answer" | grep -q '"banned": *true'; then
    echo "banned"
elif [ "$password" = "sesame" ]; then
    echo "welcome"
else
    sentinel failures --header 'Content-Type: application/json' --data "{\"ip\": \"$ip\"}" >/dev/null
    echo "wrong password"
fi
