"""What `gridpact submit` has to send: of the members' exports, the slots that the PCC awaits."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from gridpact.community.readings import Readings
from gridpact.errors import InputError
from gridpact.ledger.dated_settings import Period
from gridpact.ledger.shared_days import UNKNOWN
from gridpact.market.settlement import Energy
from gridpact.protocol.messages import Exported
from gridpact.site import Site


@dataclass
class Submitted:
    notes: list[str]
    billed_slots: Counter[str] = field(default_factory=Counter)
    passed_over: Counter[str] = field(default_factory=Counter)  # slots that are billed, or outside its membership
    first_slot: int = 0  # of the PCC's ledger
    awaited: Mapping[str, Sequence[Period]] = field(default_factory=dict)


def check_directions(readings: Readings, site: Site) -> None:
    """A slot is billed once, so a direction that is in a file of its own cannot come later."""
    for day in readings.days.values():
        for name, wh in day.wh.items():
            if (customer := site.customer[name]).node:
                continue
            lacks_import, lacks_export = ((wh == UNKNOWN) & (wh.max(axis=0) != UNKNOWN)).any(axis=1)
            if lacks_export and customer.pv_kw is not None:
                raise InputError(f"{name} has pv_kw, but no file gives its feed-in; name that one too, in one command")
            if lacks_import or lacks_export:
                readings.note(name, f"no file gives its {'import' if lacks_import else 'feed-in'}, so it counts as 0.")


def slots_of(readings: Readings) -> Iterator[Exported]:
    """Where only one direction is known, nothing has flowed the other way."""
    for _, day in sorted(readings.days.items()):
        rows = {name: wh.T.tolist() for name, wh in day.wh.items()}
        for number, slot in enumerate(day.edges[:-1]):
            known = {name: own[number] for name, own in rows.items() if max(own[number]) != UNKNOWN}
            yield Exported(
                slot=slot,
                seconds=day.edges[number + 1] - slot,
                energies={name: Energy(max(taken, 0), max(given, 0)) for name, (taken, given) in known.items()},
                estimated=sorted(day.estimated & known.keys()),
            )


def only_awaited(exported: Exported, awaited: Mapping[str, Sequence[Period]]) -> Exported:
    energies = {
        name: energy
        for name, energy in exported.energies.items()
        if any(start <= exported.slot < end for start, end in awaited.get(name, ()))
    }
    return exported.model_copy(update={"energies": energies, "estimated": sorted({*exported.estimated} & {*energies})})
