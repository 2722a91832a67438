import asyncio
import shutil
import tomllib
from datetime import timedelta

import pytest
from cryptography import x509

from deploy.certificates import authority
from gridpact.files import write_file
from gridpact.node.certificate import read_certificate
from testbed.brokers import start_broker
from testbed.processes import Children, free_port, is_listening

from helpers import needs_mosquitto, street, wait_for, write_site
from support.cards import contents
from support.hardware import Terminal


@pytest.fixture
def provision(run, tmp_path):
    def provision(*flags, by=run, **changes):
        return by("provision", write_site(tmp_path, street(**changes)), "--out", tmp_path / "fleet", *flags)

    return provision


def changed(before, after):
    """The bundles that differ."""
    names = {name for name in before | after if before.get(name) != after.get(name)}
    return {name.split("/")[name.startswith("nodes")] for name in names} - {"authority", "fleet.toml"}


def test_a_bundle_holds_only_its_own_secrets_and_data(provision, tmp_path):
    customers = street()["customers"]
    customers[0] |= {"home_broker": {"url": "mqtts://me:sesame@127.0.0.1", "ca": "mine.pem"}}
    (tmp_path / "mine.pem").write_text("my own authority")
    assert "no meter is set for sun, near, far" in provision(customers=customers).err

    files = {name: data for name, data in contents(tmp_path / "fleet").items() if not name.endswith(".whl")}
    keys = [data for data in files.values() if b"PRIVATE KEY" in data]
    assert len(keys) == len(set(keys)) == 14
    assert [name for name, data in files.items() if b"sesame" in data] == ["nodes/sun/node.toml"]
    assert not any(b"sun" in data for name, data in files.items() if name.startswith("nodes/near/") and ".toml" in name)
    assert files["nodes/sun/home-ca.crt"] == b"my own authority" and b'"home-ca.crt"' in files["nodes/sun/node.toml"]
    assert (tmp_path / "fleet").stat().st_mode & 0o077 == 0


def test_nodes_are_added_renewed_and_revoked_without_touching_the_others(provision, tmp_path):
    fleet, customers = tmp_path / "fleet", [*street()["customers"], {"id": "new", "bus": "b3"}]
    provision()

    def step(*flags, **changes):
        before = contents(fleet)
        provision(*flags, **changes)
        return changed(before, contents(fleet)) - {"history"}

    assert step() == set()
    assert step(customers=customers) == {"new", "pcc", "broker"}
    certificates, key = [read_certificate(fleet / "nodes/far/tls.crt")], (fleet / "nodes/far/signing.key").read_bytes()
    assert step("--renew", "far", customers=customers) == {"far"}
    certificates.append(read_certificate(fleet / "nodes/far/tls.crt"))

    assert step("--revoke", "far", customers=customers) == {"far", "pcc", "broker"}
    assert step(customers=customers) == set()
    assert (rules := (fleet / "broker/access.acl").read_text()).count("far") == 1 and "user far\ntopic deny #" in rules
    assert step("--renew", "far", customers=customers) == {"far", "pcc", "broker"}
    revoked = x509.load_pem_x509_crl((fleet / "broker/revoked.crl").read_bytes())
    assert {each.serial_number for each in revoked} == {each.serial_number for each in certificates}
    assert (fleet / "nodes/far/signing.key").read_bytes() != key

    assert "new has left the site" in provision().err
    assert set(tomllib.loads((fleet / "nodes/pcc/members.toml").read_text())["keys"]) == {"sun", "near", "far"}


def test_certificates_warn_a_year_ahead(provision, run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(authority, "_CERTIFICATE_LIFE", timedelta(days=360))
        assert "--renew near" in provision().err
    assert "--renew near" in doctor(run, tmp_path)["certificate"]
    assert "--renew near" not in provision("--renew", "near").err


def test_the_authority_warns_a_year_ahead_and_is_renewed_with_its_key(provision, run, tmp_path, monkeypatch):
    fleet = tmp_path / "fleet"
    with monkeypatch.context() as patch:
        patch.setattr(authority, "_AUTHORITY_LIFE", timedelta(days=360))
        assert "authority expires" in provision().err
    assert "authority expires" in doctor(run, tmp_path)["certificate"]

    kept = [(fleet / "nodes/near" / name).read_bytes() for name in ("tls.crt", "ca.pub")]
    (fleet / "authority/ca.crt").unlink()
    assert "authority" not in provision().err
    assert kept == [(fleet / "nodes/near" / name).read_bytes() for name in ("tls.crt", "ca.pub")]
    assert_trusted(fleet)


def assert_trusted(fleet):
    ca, revoked = read_certificate(fleet / "broker/ca.crt"), (fleet / "broker/revoked.crl").read_bytes()
    assert x509.load_pem_x509_crl(revoked).is_signature_valid(ca.public_key())
    assert x509.load_pem_x509_crl(revoked).next_update_utc == ca.not_valid_after_utc
    for bundle in "broker", "broker/keeper", "admin", "nodes/pcc", "nodes/near":
        read_certificate(fleet / bundle / "tls.crt").verify_directly_issued_by(ca)


@pytest.mark.parametrize("lose", [shutil.rmtree, lambda folder: (folder / "ca.key").unlink()])
def test_a_lost_authority_is_replaced_only_when_asked_and_then_whole(provision, refused, tmp_path, lose):
    fleet = tmp_path / "fleet"
    provision()
    provision("--revoke", "far")
    shutil.copy(fleet / "nodes/near/tls.key", fleet / "authority/ca.key")
    before = contents(fleet)
    assert "not the key of ca.crt" in provision(by=refused) and contents(fleet) == before

    lose(fleet / "authority")
    before = contents(fleet)
    assert "lost authority/ca.key" in provision(by=refused) and contents(fleet) == before
    assert "install every node again" in provision("--renew", "pcc").err
    assert_trusted(fleet)
    assert set(tomllib.loads((fleet / "nodes/pcc/members.toml").read_text())["keys"]) == {"sun", "near"}

    (fleet / "authority/revoked.crl").write_text("")
    provision()
    assert_trusted(fleet)


def test_the_doctor_names_a_lost_key_for_changes(provision, run, tmp_path):
    provision()
    assert "upkeep" not in doctor(run, tmp_path)
    (tmp_path / "fleet/nodes/near/ca.pub").unlink()
    assert "ca.pub" in doctor(run, tmp_path)["upkeep"]


def test_mistakes_are_refused_and_change_nothing(provision, refused, tmp_path):
    provision()
    (tmp_path / "fleet/nodes/near/signing.key").unlink()
    before = contents(tmp_path / "fleet")
    assert "signing.key: is missing" in provision(by=refused)
    assert "another site" in provision(by=refused, id="avenue")
    assert 'no node "moon"' in provision("--revoke", "far", "--renew", "moon", by=refused)
    assert "new fleet" in provision("--revoke", "pcc", by=refused)
    assert "host name" in provision(by=refused, network={"broker": "pi\nlistener 1883"})
    assert "host name" in provision(by=refused, network={"broker": "192.168..10"})
    assert "leave listen out" in provision(by=refused, network={"broker": "192.168.1.10", "listen": "127.0.0.1"})
    assert "regional" in provision(by=refused, network={"bridged": True})
    assert contents(tmp_path / "fleet") == before
    assert "is not empty" in refused("provision", write_site(tmp_path, street()), "--out", tmp_path)


def doctor(run, folder, expect=1, config="fleet/nodes/near/node.toml"):
    checks = run("doctor", "--config", folder / config, "--wait", 1, "--json", expect=expect).json["checks"]
    return {each["check"]: f"{each['status']}: {each['text']}" for each in checks}


@needs_mosquitto
async def test_the_doctor_says_what_to_fix(provision, run, tmp_path, monkeypatch):
    port, customers = free_port(), street()["customers"]
    customers[1]["meter"] = {"driver": "p1", "address": str(tmp_path / "tty")}
    site = {"customers": customers, "network": {"broker": f"127.0.0.1:{port}", "listen": "127.0.0.1"}}
    provision(**site)

    async def examine(expect=1, config="fleet/nodes/near/node.toml"):
        return await asyncio.to_thread(doctor, run, tmp_path, expect, config)

    found = await examine()
    assert "that the broker is running" in found["broker"] and "check the cable" in found["meter"]
    assert "not running" in found["service"]
    assert found["certificate"].startswith("ok") and not found["clock"].startswith("failed")

    terminal = Terminal(tmp_path / "tty")
    meter = asyncio.create_task(terminal.run_p1(450))
    for name, data in contents(tmp_path / "fleet/nodes/near").items():
        (copy := tmp_path / "stolen" / name).parent.mkdir(exist_ok=True)
        copy.write_bytes(data)
        copy.chmod(0o600)
    provision("--revoke", "near", "--renew", "near", **site)

    with Children(tmp_path / "logs") as children:
        start_broker(children, "mosquitto", tmp_path / "fleet/broker", port)
        wait_for(lambda: is_listening(port))
        assert "importing 450 W" in (await examine(0))["meter"]
        assert "refuses this node" in (await examine(1, "stolen/node.toml"))["broker"]
        assert (await examine(0, "fleet/nodes/pcc/node.toml"))["broker"].startswith("ok")
        # One that has run before is meant to be running.
        write_file(tmp_path / "fleet/nodes/near/data/store.sqlite", "")
        assert (await examine(1))["service"].startswith("failed")
    meter.cancel()
    terminal.unplug()

    with monkeypatch.context() as patch:
        patch.setattr(authority, "BACKDATING", authority.BACKDATING - timedelta(days=90))
        provision("--renew", "near", **site)
    assert "before this node was provisioned" in (await examine())["clock"]
    (tmp_path / "stolen/node.toml").write_text("sight = 1")
    assert 'unknown key "sight"' in (await examine(1, "stolen/node.toml"))["config"]
