"""The PCC's side of upkeep: it keeps each node's last status, and holds its latest change until that is fetched."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from gridpact.errors import InputError, PeerError
from gridpact.files import write_file
from gridpact.node.runner import Runner
from gridpact.node.updates.agent import STATUS_EVERY_S
from gridpact.node.updates.parcels import Parcels, chunk_of
from gridpact.node.updates.settings import read_authority_key
from gridpact.protocol.upkeep import (
    Change,
    Chunk,
    Fetch,
    NodeView,
    Parcel,
    SignedChange,
    Status,
    Survey,
    Surveyed,
    Update,
    Upkeep,
)
from gridpact.site import ADMIN, PCC
from pcc_node.machine import Pcc

# What changes with every status is saved no more often than this.
_SAVE_EVERY_S = 3600


class _Saved(BaseModel):
    # What a later release adds outlasts a trial that is undone.
    model_config = ConfigDict(extra="allow")

    changes: dict[str, SignedChange] = {}
    views: dict[str, NodeView] = {}


class Depot:
    def __init__(self, folder: Path, bundle: Path) -> None:
        self._path, self._parcels, self._bundle = folder / "depot.json", Parcels(folder / "parcels"), bundle
        self._saved, self._saved_at = _Saved(), time.monotonic()
        with suppress(OSError, ValueError):
            self._saved = _Saved.model_validate_json(self._path.read_bytes())
        self._held = {name: Change.model_validate_json(each.change) for name, each in self._saved.changes.items()}
        self._coming: tuple[SignedChange, Change] | None = None
        self._said_left_out: dict[str, str] = {}  # by node, in the last answer to its status

    async def run(self, runner: Runner) -> None:
        self._runner = runner
        runner.listeners.append(self._on_message)
        await runner.next_tick()
        while not runner.link.is_online:
            await runner.next_tick()
        # What it last told each node was lost when it stopped.
        self._call_the_roll(self._saved.views)

        while True:
            await runner.next_tick()
            if isinstance(pcc := runner.machine, Pcc):
                self._correct_answers(pcc)

    def views(self, pcc: Pcc) -> dict[str, NodeView]:
        now, fresh = pcc.context.now.time, pcc.dispatcher.readings.fresh

        def view(name: str) -> NodeView:
            last = self._saved.views.get(name, NodeView())
            is_online = name in fresh or now - last.heard_at < 2 * STATUS_EVERY_S
            held = self._held[name].number if name in self._held else 0
            return last.model_copy(
                update={"is_online": is_online, "left_out": pcc.left_out.get(name, ""), "held": held}
            )

        return {name: view(name) for name in (PCC, *sorted(pcc.setup.keys.keys() - {ADMIN}))}

    def _on_message(self, sender: str, body: Upkeep) -> None:
        if not isinstance(pcc := self._runner.machine, Pcc):
            return
        try:
            if sender == ADMIN:
                self._on_admin(pcc, body)
            elif isinstance(body, Status):
                self._on_status(pcc, sender, body)
            elif isinstance(body, Fetch) and body.digest in (each.digest for each in self._parcels_of(sender)):
                self._runner.send(sender, chunk_of(self._parcels.path(body.digest), body))
        except (PeerError, InputError, OSError) as error:
            self._runner.log.warn("depot", f"cannot serve {sender}: {error}")
            if sender == ADMIN:
                self._runner.send(ADMIN, Surveyed(slot=body.slot, time=pcc.context.now.time, refusal=str(error)[:300]))

    def _parcels_of(self, name: str) -> list[Parcel]:
        return self._held[name].parcels if name in self._held else []

    def _on_status(self, pcc: Pcc, name: str, status: Status) -> None:
        now, last = pcc.context.now.time, self._saved.views.get(name, NodeView()).status
        self._saved.views[name] = NodeView(status=status, heard_at=now, clock_offset_s=round(status.time - now, 1))
        self._answer(pcc, name, status)

        is_new = not last or (last.number, last.software, last.failed) != (
            status.number,
            status.software,
            status.failed,
        )
        if is_new or time.monotonic() > self._saved_at + _SAVE_EVERY_S:
            self._save()

    def _answer(self, pcc: Pcc, name: str, status: Status) -> None:
        held = self._held.get(name)
        lacks_it = held and (held.number > status.number or held.software != status.software)
        change = self._saved.changes[name] if lacks_it else None
        left_out = self._said_left_out[name] = pcc.left_out.get(name, "")
        self._runner.send(name, Update(slot=0, time=status.time, change=change, left_out=left_out[:300]))

    def _correct_answers(self, pcc: Pcc) -> None:
        """A node's next status may be minutes away, and until then its doctor would repeat what no longer holds."""
        for name, said in self._said_left_out.items():
            if said != pcc.left_out.get(name, "") and (status := self._saved.views[name].status):
                self._answer(pcc, name, status)

    def _call_the_roll(self, names: Iterable[str]) -> None:
        for name in names:
            self._runner.send(name, Update(slot=0))

    def _on_admin(self, pcc: Pcc, body: Upkeep) -> None:
        """A change is answered with each chunk that it lacks in turn, and then like a survey."""
        if isinstance(body, Update) and body.change:
            change = body.change.verified(read_authority_key(self._bundle), pcc.setup.site.id)
            if change.node in self._held and change.number < self._held[change.node].number:
                raise PeerError("stale", f"it holds a later change for {change.node}; provision from the latest fleet")
            self._coming = body.change, change
        elif isinstance(body, Chunk) and self._coming:
            self._parcels.add(body, self._coming[1].parcels)
        elif isinstance(body, Survey) and body.asks_nodes:
            self._call_the_roll({PCC, *pcc.setup.keys} - {ADMIN})

        if self._coming and not isinstance(body, Survey):
            if fetch := self._parcels.next_fetch(self._coming[1].parcels, body.slot):
                return self._runner.send(ADMIN, fetch)
            self._hold(*self._coming)
        return self._runner.send(ADMIN, Surveyed(slot=body.slot, time=pcc.context.now.time, nodes=self.views(pcc)))

    def _hold(self, signed: SignedChange, change: Change) -> None:
        self._saved.changes[change.node], self._held[change.node], self._coming = signed, change, None
        self._save()
        self._parcels.keep_only(parcel for name in self._held for parcel in self._parcels_of(name))
        if change.node in self._saved.views:
            self._runner.send(change.node, Update(slot=0, change=signed))

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        write_file(self._path, self._saved.model_dump_json(), durable=True)
