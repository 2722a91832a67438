#!/bin/sh
# Installs what gridpact flash put on this card, and then takes it off the boot partition.
# Until that has succeeded it runs again at each boot, so a power cut at any point does no harm.
set -eu
card=$(cd "$(dirname "$0")" && pwd)
root=${GRIDPACT_ROOT:-}
exec >>"$card.log" 2>&1

mkdir -p "$root/run" "$root/etc/systemd/system"
exec 9>"$root/run/gridpact-setup.lock"
flock --nonblock 9 || exit 0

# The unit stays, so that flashing this card again upgrades or renews its node.
unit=$root/etc/systemd/system/gridpact-setup.service
cat >"$unit.new" <<'UNIT'
[Unit]
Description=Install gridpact from the boot partition
ConditionPathExists=/boot/firmware/gridpact/firstboot.sh
RequiresMountsFor=/boot/firmware
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
Type=exec
ExecStart=/bin/sh /boot/firmware/gridpact/firstboot.sh
Restart=on-failure
RestartSec=120

[Install]
WantedBy=multi-user.target
UNIT
sync "$unit.new"
mv "$unit.new" "$unit"
systemctl --quiet --root="$root/" enable gridpact-setup.service
sync -f "$unit"

# If this attempt fails, as it does while Mosquitto cannot be fetched, the unit goes on trying.
retry() {
    flock --unlock 9
    [ -n "$root" ] || [ ! -e "$card" ] || systemctl --no-block start gridpact-setup.service
}
trap retry EXIT

if [ ! -e "$card/installed" ]; then
    # Only the latest attempt is kept, so that failing for weeks cannot fill the partition.
    : >"$card.log"
    [ ! -d "$card/broker" ] || sh "$card/broker/install.sh"
    sh "$card/node/install.sh"

    # A card is one node's. Another that was flashed onto it before loses its keys, and keeps its data.
    node=$(basename "$card"/node/gridpact@*.service .service | cut -d @ -f 2)
    earlier=$(cat "$root/etc/gridpact/.flashed" 2>/dev/null || true)
    if [ -n "$earlier" ] && [ "$earlier" != "$node" ]; then
        [ -n "$root" ] || systemctl --no-block stop "gridpact@$earlier.service" || true
        find "$root/etc/systemd/system" -name "gridpact@$earlier.service" -delete
        rm -rf "$root/etc/gridpact/$earlier" "$root/etc/gridpact/$earlier.previous" "$root/opt/gridpact/$earlier"
        rm -rf "$root/var/lib/gridpact/$earlier/updates"
        [ -e "$root/usr/local/bin/gridpact" ] || ln -sfn "../../../opt/gridpact/$node/current/bin/gridpact" "$root/usr/local/bin/gridpact"
    fi
    echo "$node" >"$root/etc/gridpact/.flashed"
    sync -f "$root/etc"
    touch "$card/installed"
    sync -f "$card"
fi

find "$card" -type f \( -name '*.key' -o -name node.toml \) -exec shred --iterations=1 --remove=unlink {} +
rm -rf "$card/node" "$card/broker"
rm "$card/firstboot.sh"
rm -r "$card"
sync -f "$card.log"
echo "Done. The secrets are off the boot partition."
