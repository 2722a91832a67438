"""Files that commands are given."""

from deploy.software import pack_wheel


def add_card(folder):
    """A boot partition in `bootfs`, and `wheels` to carry, so that flashing fetches nothing."""
    for name in "bootfs", "wheels":
        (folder / name).mkdir()
    (folder / "bootfs/cmdline.txt").write_text("console=tty1 rootwait\n")
    (folder / "bootfs/config.txt").write_text("arm_64bit=1\n")
    name, wheel = pack_wheel("nothing", "1", {}, {"METADATA": b"Name: nothing\n"})
    (folder / "wheels" / name).write_bytes(wheel)


def add_network(folder):
    import pandapower
    import pandapower.networks

    pandapower.to_json(pandapower.networks.create_kerber_landnetz_freileitung_1(), folder / "NET.json")
