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

# usage: install_software FOLDER UNIT
# Each version gets a folder of its own, so the old one runs until the new one is whole.
install_software() {
    version=$({ python3 --version && cat gridpact-*.whl requirements.txt; } | sha256sum | cut -c 1-12)
    current=$(readlink "$1/current" || true)
    if [ -d wheels ]; then
        version=$version-$(cat wheels/*.whl | sha256sum | cut -c 1-12)
    elif [ "${current%-*}" = "$version" ]; then
        version=$current
    fi
    venv=$1/$version
    if [ ! -e "$venv/complete" ]; then
        python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
        python3 -m venv --clear "$venv"
        if [ -d wheels ]; then
            "$venv/bin/python" -m pip install --quiet --no-cache-dir --no-index --no-deps wheels/*.whl
        else
            "$venv/bin/python" -m pip install --quiet --no-cache-dir --requirement requirements.txt
        fi
        "$venv/bin/python" -m pip install --quiet --no-cache-dir --no-index --no-deps gridpact-*.whl
        "$venv/bin/$(sed -n 's|^ExecStart=.*/bin/\([a-z-]*\) .*|\1|p' "$2")" --help >/dev/null
        sync -f "$venv"
        touch "$venv/complete"
    fi
    ln -sfn "$version" "$1/current"
}

# What Raspberry Pi OS does by default that would strand a node, or lose its log.
prepare_system() {
    mkdir -p "$root/etc/systemd/journald.conf.d"
    printf '[Journal]\nStorage=persistent\nSystemMaxUse=64M\n' >"$root/etc/systemd/journald.conf.d/90-gridpact.conf"
    if [ -d "$root/etc/NetworkManager" ]; then
        mkdir -p "$root/etc/NetworkManager/conf.d"
        printf '[main]\nautoconnect-retries-default=0\n\n[connection]\nconnection.auth-retries=0\nwifi.powersave=2\n' \
            >"$root/etc/NetworkManager/conf.d/90-gridpact.conf"
    fi
    if [ -z "$root" ] && [ -d /run/systemd/system ]; then
        systemctl restart systemd-journald || true
        journalctl --flush || true
        systemctl --no-block try-reload-or-restart NetworkManager 2>/dev/null || true
    fi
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
