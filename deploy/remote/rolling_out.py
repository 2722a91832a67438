"""`gridpact rollout`: brings what `provision` has changed to the running nodes.

The homes go first, then the brokers, and the PCC last. A home takes its former tariff too for a while, so whenever the
PCC changes over, nobody refuses. New software goes to a few homes before all others, and no further if one undoes it.
No change goes beyond the homes unless most of those that are on have taken it.
"""

import asyncio
import secrets
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Literal

from deploy.bundles import software
from deploy.bundles.fleet import broker_bundle, keeper_name, node_bundle
from deploy.bundles.numbering import read_stamp, stamp, values_at, wheel_of
from deploy.bundles.provisioning import read_manifest
from deploy.certificates.credentials import read_signer
from deploy.remote.pcc_connection import AdminLine
from gridpact.errors import CheckFailed, InputError
from gridpact.files import read_bytes, read_text, write_file
from gridpact.node.config import read_signing_key
from gridpact.node.updates import settings
from gridpact.node.updates.parcels import chunk_of, parcel_of
from gridpact.protocol.messages import Message
from gridpact.protocol.upkeep import (
    CANNOT_UPDATE,
    Change,
    Fetch,
    NodeView,
    Program,
    SignedChange,
    Survey,
    Surveyed,
    Update,
)
from gridpact.site import PCC

Outcome = Literal["done", "pending", "undone", "not sent"]
# A node that has not answered by then is off.
_ROLL_CALL_S = 5
_LOOK_EVERY_S = 0.5
_HOMES = "der_node", "load_node"


@dataclass
class Target:
    name: str
    bundle: Path
    program: Program
    view: NodeView
    is_on: bool = False
    outcome: Outcome = "not sent"

    @property
    def needs_install(self) -> bool:
        """It trades, but is of release 0.1.0, or cannot check a change."""
        status = self.view.status
        return CANNOT_UPDATE in status.troubles if status else self.view.is_online

    @property
    def needs_software(self) -> bool:
        status = self.view.status
        return status is not None and status.takes_upgrades and status.software != read_stamp(self.bundle).software

    @property
    def has_software(self) -> bool:
        """It runs its bundle's, and no longer on trial."""
        status = self.view.status
        return status is not None and status.stage != "trying" and status.software == read_stamp(self.bundle).software

    @property
    def is_up_to_date(self) -> bool:
        status = self.view.status
        return bool(
            status and status.number >= read_stamp(self.bundle).number and not (self.needs_software or status.stage)
        )

    @property
    def state(self) -> str:
        return "needs install" if self.needs_install else "done" if self.is_up_to_date else self.outcome

    @property
    def progress(self) -> str:
        status = self.view.status
        if self.outcome == "undone" and status:
            return f"has undone the change, because {status.failure}"
        if self.outcome == "done" and status:
            return "done" + ("" if status.takes_upgrades else "; its household has turned upgrades off")
        if not (self.is_on and status):
            return "is off, and gets it on its return" if status else "has never reported; it gets it when it does"
        stages = {
            "fetching": "fetching",
            "waiting": "installing, or waiting for the market to end",
            "trying": "on trial",
        }
        return stages.get(status.stage, "told")


class Rollout:
    def __init__(self, fleet: Path, line: AdminLine, wheels: Path | None = None) -> None:
        self._fleet, self._line, self._wheels, self._token = fleet, line, wheels, secrets.randbits(32)
        self.targets: list[Target] = []

    async def survey(self) -> None:
        first = await self._ask(Survey(slot=0, asks_nodes=True))
        assert isinstance(first, Surveyed)
        self.targets = [Target(*each, first.nodes.get(each[0], NodeView())) for each in self._bundles()]
        deadline = time.monotonic() + _ROLL_CALL_S
        while time.monotonic() < deadline and not all(each.is_on for each in self.targets):
            await self._look()
            for target in self.targets:
                target.is_on = target.view.heard_at >= first.time

    @property
    def ahead(self) -> list[Target]:
        """Those that run, or are offered, a change that this fleet never made. It must then be from a backup."""

        def is_strange(name: str, number: int) -> bool:
            return bool(number) and values_at(self._fleet, name, number) is None

        return [
            each
            for each in self.targets
            if is_strange(each.name, each.view.held)
            or (each.view.status and is_strange(each.name, each.view.status.number))
        ]

    def overrule(self) -> None:
        for each in self.ahead:
            stamp(self._fleet, each.name, each.bundle, afresh=True)

    @property
    def due(self) -> list[Target]:
        return [each for each in self.targets if not (each.is_up_to_date or each.needs_install)]

    def differences(self, target: Target) -> list[settings.Difference] | None:
        """None where it is not known what the node runs."""
        status = target.view.status
        before = values_at(self._fleet, target.name, status.number) if status else None
        after = values_at(self._fleet, target.name, read_stamp(target.bundle).number)
        if not (before and after and status):
            return None
        before["software"] = f"{status.version} #{status.software[:12]}"
        return settings.differences(before, after)

    async def deliver(self, first: Collection[str], wait_s: float, tell: Callable[[Target], None]) -> None:
        if unknown := {*first} - {each.name for each in self.targets}:
            raise InputError(f'--first: the fleet has no node "{min(unknown)}"; check the id')
        due, deadline = self.due, time.monotonic() + wait_s
        with tempfile.TemporaryDirectory() as scratch:
            changes = {each.name: self._change(each, Path(scratch)) for each in due}

            async def send(stage: list[Target]) -> None:
                for target in stage:
                    await self._upload(changes[target.name], Path(scratch))
                    target.outcome = "pending"
                await self._follow(stage, deadline, tell)

            canaries = [each for each in due if each.name in first] or _canaries(due)
            if self._is_untried and not any(each.needs_software for each in canaries):
                if first:
                    raise CheckFailed("None of --first gets the new software, so name a node that can try it.")
                raise CheckFailed("No home is on that could try the new software first; run this again when one is.")
            await send(canaries)
            if any(each.outcome != "done" for each in canaries) or self._is_untried:
                raise CheckFailed("The first nodes have not taken the change, so no other has been sent it.")

            others = [each for each in due if each not in canaries]
            await send([each for each in others if each.program in _HOMES])
            homes = [each for each in self.targets if each.program in _HOMES and each.is_on]
            rest = sorted((each for each in others if each.program not in _HOMES), key=_turn)
            if rest and sum(each.outcome in ("pending", "undone") for each in homes) > len(homes) / 2:
                raise CheckFailed("Most homes have not taken the change, so the PCC and brokers have not been sent it.")
            for _, stage in groupby(rest, _turn):
                await send([*stage])

    @property
    def _is_untried(self) -> bool:
        """Whether homes are to get software that no node runs yet."""
        is_wanted = any(each.needs_software and each.program in _HOMES for each in self.targets)
        return is_wanted and not any(each.has_software for each in self.targets)

    def _bundles(self) -> Iterator[tuple[str, Path, Program]]:
        for name, program in read_manifest(self._fleet).nodes.items():
            yield name, node_bundle(self._fleet, name), program
            if (broker_bundle(self._fleet, name) / settings.STAMP).exists():
                yield keeper_name(name), broker_bundle(self._fleet, name), "broker"

    def _change(self, target: Target, scratch: Path) -> SignedChange:
        """Put its parcels in that folder. A change that was undone is tried again under a new number."""
        bundle, status = target.bundle, target.view.status
        own = stamp(
            self._fleet, target.name, bundle, afresh=bool(status and status.failed >= read_stamp(bundle).number)
        )
        key_file = bundle / ("keeper/signing.key" if target.program == "broker" else "signing.key")
        files = {"settings": settings.seal(settings.read_settings(bundle), read_signing_key(key_file))}

        wheels = [wheel_of(bundle)]
        if status and target.needs_software and status.requirements != own.requirements:
            needed = read_text(bundle / "requirements.txt").splitlines()
            wheels += software.wheels_for(needed, status.platform, self._wheels)
        files |= {path.name: read_bytes(path) for path in wheels}
        parcels = [parcel_of(name, data) for name, data in files.items()]
        for parcel in parcels:
            write_file(scratch / parcel.digest, files[parcel.name])

        change = Change(
            site=self._line.site,
            node=target.name,
            number=own.number,
            program=target.program,
            settings=parcels[0],
            software=own.software,
            wheels=parcels[1:],
            requirements=own.requirements if len(wheels) == 1 else "",
        )
        return SignedChange.of(change, read_signer(self._fleet / "authority", self._line.site))

    async def _upload(self, signed: SignedChange, scratch: Path) -> None:
        change = Change.model_validate_json(signed.change)
        # A PCC that restarts midway has forgotten the change, though not its parcels.
        while True:
            answer = await self._ask(Update(slot=0, change=signed))
            if isinstance(answer, Surveyed):
                return
            while isinstance(answer, Fetch) and answer.digest in (each.digest for each in change.parcels):
                answer = await self._ask(chunk_of(scratch / answer.digest, answer))

    async def _follow(self, stage: list[Target], deadline: float, tell: Callable[[Target], None]) -> None:
        said: dict[str, str] = {}
        while True:
            for target in stage:
                if target.is_up_to_date:
                    target.outcome = "done"
                elif (status := target.view.status) and status.failed >= read_stamp(target.bundle).number:
                    target.outcome = "undone"
                if said.get(target.name) != target.progress:
                    said[target.name] = target.progress
                    tell(target)
            if time.monotonic() > deadline or not any(each.is_on and each.outcome == "pending" for each in stage):
                return
            try:
                await self._look()
            except CheckFailed:  # the broker or the PCC is starting again
                continue

    async def _look(self) -> None:
        await asyncio.sleep(_LOOK_EVERY_S)
        answer = await self._ask(Survey(slot=0))
        assert isinstance(answer, Surveyed)
        for target in self.targets:
            target.view = answer.nodes.get(target.name, target.view)

    async def _ask(self, request: Message) -> Message:
        token = self._token = (self._token + 1) % 2**32
        answer = await self._line.ask(request.model_copy(update={"slot": token}), lambda body: body.slot == token)
        if isinstance(answer, Surveyed) and answer.refusal:
            raise CheckFailed(f"The PCC refuses: {answer.refusal}")
        return answer


def _turn(target: Target) -> int:
    return 2 if target.name == PCC else int(target.program == "broker")


def _canaries(due: list[Target]) -> list[Target]:
    """One DER and one load, of those that are on and get new software."""
    able = [each for each in due if each.is_on and each.needs_software and each.program in _HOMES]
    return [*{each.program: each for each in reversed(able)}.values()]
