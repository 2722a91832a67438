#!/bin/sh
# Installs or updates the site's Mosquitto on Debian, beside any other. It is safe to run again.
set -eu
cd "$(dirname "$0")"
# shellcheck source=common.sh
. ./common.sh

settings=$root/etc/gridpact-broker
if [ -z "$root" ] && ! dpkg-query --status mosquitto 2>/dev/null | grep -q '^Status: .* installed$'; then
    install_package mosquitto
fi
[ -n "$root" ] || [ -x /usr/bin/python3 ] || install_package python3

rm -rf "$settings.new"
mkdir -p "$settings.new"
cp watchdog.py mosquitto.conf access.acl revoked.crl ./*.crt ./*.key "$settings.new"
[ ! -d bridge ] || cp -r bridge "$settings.new"
give_to gridpact-broker "$settings.new"
swap_in "$settings"

# A restart also ends the connections of nodes that were revoked.
start_unit gridpact-broker.service
echo "Installed the broker."
