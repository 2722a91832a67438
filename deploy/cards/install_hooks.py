"""Adding gridpact to a Raspberry Pi's first boot, beside whatever Raspberry Pi Imager put there."""

import re
from collections.abc import Mapping

import yaml

from gridpact.errors import InputError

_SCRIPT = "/boot/firmware/gridpact/firstboot.sh"
_RUN_ONCE = "systemd.run=/boot/firstrun.sh systemd.run_success_action=reboot systemd.unit=kernel-command-line.target"
# The Pi's initramfs rewrites firstrun.sh from its "rm" line on, so whatever must run goes above that.
_CLEANUP = re.compile(r"^\s*rm\b.*firstrun\.sh", re.MULTILINE)
_OWN_FIRSTRUN = """\
#!/bin/sh
rm -f /boot/firmware/firstrun.sh
sed -i 's| systemd.run.*||g' /boot/firmware/cmdline.txt
exit 0
"""


def with_firstrun(found: Mapping[str, str]) -> dict[str, str]:
    """Return the files to write for Bookworm, whose kernel command line names a script."""
    script, cmdline = found.get("firstrun.sh", _OWN_FIRSTRUN), found["cmdline.txt"].strip()
    if any(not path.endswith("/firstrun.sh") for path in re.findall(r"systemd\.run=(\S+)", cmdline)):
        raise InputError("cmdline.txt already runs another script at boot; boot the card once, then flash it")

    if _SCRIPT not in script:
        call = f'sh "${{GRIDPACT_ROOT:-}}{_SCRIPT}" || true\n'
        if cleanup := _CLEANUP.search(script):
            script = script[: cleanup.start()] + call + script[cleanup.start() :]
        else:
            first, _, rest = script.partition("\n")
            script = f"{first}\n{call}{rest}"
    return {
        "firstrun.sh": script,
        "cmdline.txt": cmdline + ("" if "systemd.run=" in cmdline else f" {_RUN_ONCE}") + "\n",
    }


def with_cloud_init(found: Mapping[str, str]) -> dict[str, str]:
    """Return the files to write for Trixie. The text of user-data changes only where it has to."""
    text = found.get("user-data", "").strip() or "#cloud-config"
    files = {} if "meta-data" in found else {"meta-data": "instance-id: gridpact\n"}
    if _SCRIPT in text:
        return files

    try:
        settings = yaml.safe_load(text) or {}
    except (yaml.YAMLError, RecursionError):
        settings = None
    if not (text.startswith("#cloud-config") and isinstance(settings, dict)):
        raise InputError("user-data is not a valid #cloud-config file; write the card again with Raspberry Pi Imager")
    if not isinstance(commands := settings.get("runcmd") or [], list):
        raise InputError("user-data: runcmd is not a list; correct it")

    wanted = {**settings, "runcmd": [*commands, ["sh", _SCRIPT]]}
    for draft in _appended(text):
        try:
            if yaml.safe_load(draft) == wanted:
                return files | {"user-data": draft}
        except yaml.YAMLError:
            continue
    return files | {"user-data": "#cloud-config\n" + yaml.safe_dump(wanted, sort_keys=False)}


def _appended(text: str) -> list[str]:
    """Ways to add the command that keep comments and layout. The caller sees which one means the right thing."""
    if not (block := re.search(r"^runcmd:.*\n(?:(?:[ \t#-].*)?\n)*", text + "\n", re.MULTILINE)):
        return [f"{text}\n\nruncmd:\n  - [sh, {_SCRIPT}]\n"]
    before, after = (text + "\n")[: block.end()], (text + "\n")[block.end() :]
    return [f"{before}{' ' * indent}- [sh, {_SCRIPT}]\n{after}" for indent in (2, 0, 4, 1)]
