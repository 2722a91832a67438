import lzma
import shutil

import pytest
import yaml

from helpers import needs, street, write_site
from support.cards import (
    FIRSTRUN,
    IMAGED,
    OFFSET,
    STOCK,
    USER_DATA,
    boot_folder,
    build_image,
    contents,
    local_wheels,
    sh,
    unpack,
)

COMMAND = ["sh", "/boot/firmware/gridpact/firstboot.sh"]
USER_DATAS = [
    USER_DATA,
    USER_DATA.replace("\n", "\r\n"),
    "#cloud-config\n\n# hostname: pi\n# runcmd:\n#   - ls\n",
    "#cloud-config\nruncmd:\n- ls\n- |\n  echo a\n  echo b\nhostname: roof",
    "#cloud-config\nruncmd: [ls]\nhostname: roof\n",
]


@pytest.fixture
def flash(run, tmp_path):
    run("provision", write_site(tmp_path, street()), "--out", tmp_path / "fleet")
    wheels = local_wheels(tmp_path / "wheels")
    return lambda *arguments, by=run: by("flash", tmp_path / "fleet", *arguments, "--wheels", wheels)


@pytest.mark.parametrize("system", IMAGED)
def test_what_imager_wrote_is_kept_and_flashing_again_leaves_only_the_new_node(flash, tmp_path, system):
    boot = boot_folder(tmp_path / "boot", IMAGED[system])
    before = contents(boot)
    flash("sun", boot, "--dry-run")
    assert contents(boot) == before

    assert system.title() in flash("pcc", boot).out and (boot / "gridpact/broker/mosquitto.conf").exists()
    flash("sun", boot)
    for name, data in before.items():
        added = [line for line in (boot / name).read_text().splitlines() if line not in data.decode().splitlines()]
        assert len(added) == (name in ("firstrun.sh", "user-data"))
        assert set(data.splitlines()) <= set((boot / name).read_bytes().splitlines())

    keys = {data for data in contents(boot).values() if b"PRIVATE KEY" in data}
    assert keys == {path.read_bytes() for path in (tmp_path / "fleet/nodes/sun").glob("*.key")}


def test_the_hook_stands_above_the_line_where_the_pi_cuts_firstrun(flash, tmp_path):
    for name, files in {"imaged": IMAGED["bookworm"], "stock": STOCK}.items():
        flash("sun", boot := boot_folder(tmp_path / name, files))
        script, cmdline = (boot / "firstrun.sh").read_text(), (boot / "cmdline.txt").read_text()
        assert script.index("firstboot.sh") < script.index("rm -f")
        assert cmdline.count("systemd.run=/boot/firstrun.sh") == 1 == len(cmdline.splitlines())


@needs("cloud-init")
@pytest.mark.parametrize("text", [*USER_DATAS, None])
def test_user_data_keeps_its_meaning_and_passes_cloud_inits_schema(flash, tmp_path, text):
    boot = boot_folder(tmp_path / "boot", STOCK | ({"user-data": text} if text else {}))
    flash("near", boot, "--os", "trixie")
    before = yaml.safe_load(text or "") or {}
    assert yaml.safe_load((boot / "user-data").read_text()) == before | {"runcmd": [*before.get("runcmd", []), COMMAND]}
    assert "Valid" in sh("cloud-init", "schema", "--config-file", boot / "user-data") and (boot / "meta-data").exists()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"holiday.jpg": ""}, "not a Raspberry Pi boot partition"),
        (STOCK | {"issue.txt": "Raspberry Pi reference 2023-05-03"}, "another system"),
        (STOCK | {"vmlinuz": "", "user-data": USER_DATA}, "another system"),
        (STOCK | {"kernel7l.img": ""}, "32-bit"),
        (STOCK | {"user-data": "#!/bin/sh\nls"}, "not a valid #cloud-config"),
        (STOCK | {"user-data": "#cloud-config\na: ["}, "not a valid #cloud-config"),
        (STOCK | {"cmdline.txt": "systemd.run=/boot/mine.sh"}, "another script"),
        (STOCK | {"issue.txt": "Raspberry Pi reference 2025-10-01", "firstrun.sh": FIRSTRUN}, "--os"),
    ],
)
def test_an_unfit_partition_is_refused_untouched(flash, refused, tmp_path, files, message):
    before = contents(boot := boot_folder(tmp_path / "boot", files))
    assert message in flash("sun", boot, by=refused) and contents(boot) == before


@pytest.mark.parametrize("tags", ["cp311-cp311-manylinux_2_28_aarch64", "cp313-cp313-manylinux_2_28_x86_64"])
def test_a_wheel_for_another_system_is_refused(flash, refused, tmp_path, tags):
    (tmp_path / f"wheels/odd-1-{tags}.whl").touch()
    assert "not for 64-bit Trixie" in flash("sun", boot_folder(tmp_path / "boot", IMAGED["trixie"]), by=refused)


@needs("mcopy")
def test_an_image_is_copied_whole_and_never_changed(flash, refused, tmp_path):
    image = shutil.move(build_image(tmp_path / "plain.img", IMAGED["bookworm"]), tmp_path / "my os@@1.img")
    before, copy = image.read_bytes(), tmp_path / "my os@@1-sun.img"
    flash("sun", image, "--dry-run")
    assert not copy.exists()

    flash("sun", image)
    assert image.read_bytes() == before and copy.stat().st_mode & 0o077 == 0
    assert copy.read_bytes()[OFFSET + 2**24 :] == before[OFFSET + 2**24 :]
    assert "exists already" in flash("sun", image, by=refused)

    flash("near", copy, "--out", tmp_path / "again.img")
    units = unpack(tmp_path / "again.img", tmp_path / "root").rglob("*.service")
    assert [path.name for path in units] == ["gridpact@near.service"]


@needs("mcopy")
def test_an_unfit_image_leaves_nothing_behind(flash, refused, tmp_path):
    (folder := tmp_path / "images").mkdir()
    image = build_image(folder / "small.img", STOCK, megabytes=2)
    (tmp_path / "wheels/big-1-py3-none-any.whl").write_bytes(bytes(3_000_000))
    (folder / "text.img").write_text("not an image")
    (folder / "cut.img").write_bytes(image.read_bytes()[: OFFSET + 999])
    (folder / "cut.img.xz").write_bytes(lzma.compress(image.read_bytes(), preset=0)[:300])
    (folder / "blank.img").write_bytes(image.read_bytes()[:512] + bytes(4 * 2**20))
    before = set(folder.iterdir())

    messages = {"small.img": "MB free", "text.img": "not a Raspberry Pi image", "blank.img": "cannot be used"}
    for name, message in (messages | {"cut.img": "cut short", "cut.img.xz": "cut short", "no.img": "check"}).items():
        assert message in flash("sun", folder / name, by=refused)
    assert 'no node "moon"' in flash("moon", image, by=refused) and set(folder.iterdir()) == before


@needs("shellcheck", "systemd-analyze", "mosquitto")
def test_scripts_and_units_pass_their_checkers(flash, tmp_path):
    flash("pcc", boot := boot_folder(tmp_path / "boot", STOCK))
    flash("sun", other := boot_folder(tmp_path / "other", STOCK))
    sh("shellcheck", *(scripts := list(boot.rglob("*.sh"))))
    units = [*boot.rglob("*.service"), *other.rglob("*.service")]
    assert (len(scripts), len(units)) == (4, 3)

    for unit in units:
        sh("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)
    setup = (boot / "gridpact/firstboot.sh").read_text().split("UNIT")[1].removeprefix("'")
    for name, text in {"gridpact-setup.service": setup, **{unit.name: unit.read_text() for unit in units}}.items():
        # Verifying needs the program to exist.
        programs = [word for word in text.replace("=", " ").split() if word.startswith("/opt/")]
        (tmp_path / name).write_text(text.replace(programs[0], shutil.which("true")) if programs else text)
        assert sh("systemd-analyze", "verify", "--recursive-errors=no", tmp_path / name) == ""
