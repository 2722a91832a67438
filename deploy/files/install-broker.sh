#!/bin/sh
# Installs or updates the site's Mosquitto on Debian, beside any other. It is safe to run again.
set -eu
cd "$(dirname "$0")"
# shellcheck source=common.sh
. ./common.sh

software=$root/opt/gridpact-broker
settings=$root/etc/gridpact-broker
data=$root/var/lib/gridpact-broker
if [ -z "$root" ] && ! dpkg-query --status mosquitto 2>/dev/null | grep -q '^Status: .* installed$'; then
    install_package mosquitto
fi
[ -n "$root" ] || [ -x /usr/bin/python3 ] || install_package python3
install_software "$software" gridpact-broker.service

rm -rf "$settings.new"
mkdir -p "$settings.new" "$data"
cp -r keeper mosquitto.conf access.acl revoked.crl ./*.toml ./*.crt ./*.key ./*.pub "$settings.new"
ln -s ../../var/lib/gridpact-broker "$settings.new/data"
[ ! -d bridge ] || cp -r bridge "$settings.new"
give_to gridpact-broker "$settings.new"
give_to gridpact-broker "$data"
swap_in "$settings"

# A restart also ends the connections of nodes that were revoked.
prepare_system
start_unit gridpact-broker.service
find "$software" -mindepth 1 -maxdepth 1 -type d ! -name "$version" -exec rm -rf {} +
echo "Installed the broker."
