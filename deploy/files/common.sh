# shellcheck shell=sh
# With GRIDPACT_ROOT set, everything goes under that folder and nothing is started.
root=${GRIDPACT_ROOT:-}
if [ -z "$root" ] && [ "$(id -u)" != 0 ]; then
    echo "Run this as root: sudo sh install.sh" >&2
    exit 2
fi
umask 022

install_package() {
    # A power cut may have left an earlier attempt half done.
    DEBIAN_FRONTEND=noninteractive dpkg --configure -a
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends install "$1"
}

# usage: give_to USER FOLDER
give_to() {
    chmod -R u=rwX,go= "$2"
    [ "$(id -u)" = 0 ] || return 0
    systemd-sysusers --root="$root/" --inline "u $1 - gridpact"
    chown -R -h "$(awk -F: -v user="$1" '$1 == user { print $3 ":" $4 }' "$root/etc/passwd")" "$2"
}

# Puts FOLDER.new in the place of FOLDER, which stays as FOLDER.previous if it differs.
swap_in() {
    if [ -d "$1" ] && ! diff -r -q --no-dereference "$1" "$1.new" >/dev/null; then
        rm -rf "$1.previous"
        mv "$1" "$1.previous"
    fi
    rm -rf "$1"
    mv "$1.new" "$1"
}

start_unit() {
    install -D -m 644 "$1" "$root/etc/systemd/system/$1"
    systemctl --quiet --root="$root/" enable "$1"
    sync -f "$root/etc"
    if [ -z "$root" ] && [ -d /run/systemd/system ]; then
        systemctl daemon-reload
        systemctl --no-block restart "$1"
    fi
}
