#!/bin/sh
# Installs or upgrades this bundle's node on Debian, and keeps its data. It is safe to run again.
set -eu
cd "$(dirname "$0")"
# shellcheck source=common.sh
. ./common.sh

unit=$(echo gridpact@*.service)
node=${unit#gridpact@}
node=${node%.service}
software=$root/opt/gridpact/$node
settings=$root/etc/gridpact/$node
data=$root/var/lib/gridpact/$node

install_software "$software" "$unit"

# Only the PCC's has every command, so no home's takes its place.
command=$root/usr/local/bin/gridpact
if [ "$node" = pcc ] || [ ! -e "$command" ]; then
    mkdir -p "${command%/*}"
    ln -sfn "../../../opt/gridpact/$node/current/bin/gridpact" "$command"
fi

rm -rf "$settings.new"
mkdir -p "$settings.new" "$data"
cp ./*.toml ./*.crt ./*.key ./*.pub "$settings.new"
[ ! -d prices ] || cp -r prices "$settings.new"
ln -s "../../../var/lib/gridpact/$node" "$settings.new/data"
give_to gridpact "$settings.new"
give_to gridpact "$data"
swap_in "$settings"

# Only the last part of the path is made, so that a drive that is not mounted goes on being missed.
backups=$(sed -n 's/^ReadWritePaths=-//p' "$unit")
if [ -n "$backups" ] && [ ! -d "$root$backups" ] && mkdir "$root$backups"; then
    give_to gridpact "$root$backups" || echo "Let the user gridpact write to $backups." >&2
fi

prepare_system
start_unit "$unit"
find "$software" -mindepth 1 -maxdepth 1 -type d ! -name "$version" -exec rm -rf {} +
echo "Installed the node $node. Check it with: sudo gridpact doctor"
