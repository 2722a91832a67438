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

# Each version gets a folder of its own, so the old one runs until the new one is whole.
version=$({ python3 --version && cat gridpact-*.whl requirements.txt; } | sha256sum | cut -c 1-12)
current=$(readlink "$software/current" || true)
if [ -d wheels ]; then
    version=$version-$(cat wheels/*.whl | sha256sum | cut -c 1-12)
elif [ "${current%-*}" = "$version" ]; then
    version=$current
fi
venv=$software/$version
if [ ! -e "$venv/complete" ]; then
    python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
    python3 -m venv --clear "$venv"
    if [ -d wheels ]; then
        "$venv/bin/python" -m pip install --quiet --no-cache-dir --no-index --no-deps wheels/*.whl
    else
        "$venv/bin/python" -m pip install --quiet --no-cache-dir --requirement requirements.txt
    fi
    "$venv/bin/python" -m pip install --quiet --no-cache-dir --no-index --no-deps gridpact-*.whl
    "$venv/bin/$(sed -n 's|^ExecStart=.*/bin/\([a-z-]*\) .*|\1|p' "$unit")" --help >/dev/null
    sync -f "$venv"
    touch "$venv/complete"
fi
ln -sfn "$version" "$software/current"
mkdir -p "$root/usr/local/bin"
ln -sfn "../../../opt/gridpact/$node/current/bin/gridpact" "$root/usr/local/bin/gridpact"

rm -rf "$settings.new"
mkdir -p "$settings.new" "$data"
cp ./*.toml ./*.crt ./*.key "$settings.new"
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

start_unit "$unit"
find "$software" -mindepth 1 -maxdepth 1 -type d ! -name "$version" -exec rm -rf {} +
echo "Installed the node $node. Check it with: sudo gridpact doctor"
