"""Files that commands are given."""

from support.cards import local_wheels


def add_card(folder):
    """A boot partition in `bootfs`, and `wheels` to carry, so that flashing fetches nothing."""
    (folder / "bootfs").mkdir()
    (folder / "bootfs/cmdline.txt").write_text("console=tty1 rootwait\n")
    (folder / "bootfs/config.txt").write_text("arm_64bit=1\n")
    local_wheels(folder / "wheels")


def add_network(folder):
    import pandapower
    import pandapower.networks

    pandapower.to_json(pandapower.networks.create_kerber_landnetz_freileitung_1(), folder / "NET.json")
