"""`gridpact submit`: brings the exports of the members with no node to a running PCC."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from deploy.remote.pcc_connection import AdminLine, admin_line
from gridpact.community.readings import Readings
from gridpact.community.submitting import Submitted, check_directions, only_awaited, slots_of
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.protocol.messages import Awaited, Exported
from gridpact.site import Site
from gridpact.units import iso


async def submit_exports(site_file: Path, exports: Sequence[Path], fleet: Path) -> Submitted:
    """With no exports, it reads the customers' profiles."""
    site = read_toml(site_file, Site)
    readings = Readings(site, site_file.parent, digests=())
    readings.add_all(exports)
    check_directions(readings, site)
    submitted = Submitted(readings.notes)

    async with admin_line(fleet) as line:
        if line.site != site.id:
            raise InputError(f'{fleet}: holds the fleet of "{line.site}", another site; name that of "{site.id}"')
        # A question with no values can bear any slot. One by chance shows that the answer is fresh.
        answer = await _send(line, Exported(slot=secrets.randbits(32)))
        submitted.first_slot, submitted.awaited = answer.first_slot, answer.periods
        for whole in slots_of(readings):
            new = only_awaited(whole, submitted.awaited)
            if new.energies:
                submitted.awaited = (await _send(line, new)).periods
            submitted.billed_slots.update(new.energies.keys())
            submitted.passed_over.update(n for n in whole.energies.keys() - new.energies if not site.customer[n].node)
    return submitted


async def _send(line: AdminLine, exported: Exported) -> Awaited:
    answer = await line.ask(exported, lambda body: isinstance(body, Awaited) and body.slot == exported.slot)
    assert isinstance(answer, Awaited)
    if answer.refusal:
        raise InputError(
            f"the PCC does not take {iso(exported.slot)}: {answer.refusal}; the slots before it are billed"
        )
    return answer
