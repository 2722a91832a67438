"""A running node's side of its upkeep. It tells the PCC how it is, and takes the changes that are signed for it.

    offered ──> fetching ──> waiting ── where it needs no restart ────────────────> applied
                                └── between two markets ──> trying ── it is well ──> applied
                                                               └── it is not ──> undone, by the launcher

A node is well once it has run for a while, reaches the PCC, and reads its meter if it did before. New software must
also get through a whole market, if the old did. While it lacks only that, it keeps prolonging its trial.
"""

import asyncio
import math
import platform
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from gridpact import __version__
from gridpact.errors import InputError, PeerError
from gridpact.node.config import read_signing_key
from gridpact.node.runner import Parts, Runner
from gridpact.node.updates import settings
from gridpact.node.updates.installation import Generation, Installation
from gridpact.node.updates.launcher import is_on_trial
from gridpact.protocol.upkeep import CANNOT_UPDATE, Change, Chunk, Parcel, Stage, Status, Update, Upkeep
from gridpact.site import PCC
from gridpact.timing import Timing

STATUS_EVERY_S = 300
# A status or a request that has no answer is repeated after this time, and then after twice as long.
_REPEAT_S = 1.0
# The longest that a restart takes, with its drivers.
_RESTART_S = 120
# New software has this many slots to get through a market.
_TRIAL_SLOTS = 3


def trial_times_s(timing: Timing) -> tuple[float, float]:
    """For how long a node must be up, and by when it must be well: by default 2 and 10 minutes."""
    return min(3 * timing.answer_s, 120), max(15 * timing.answer_s, 30)


class Agent:
    def __init__(
        self, installation: Installation, generation: Generation | None, parts: Parts, restart: Callable[[], None]
    ) -> None:
        self._installation, self._generation, self._parts, self._restart = installation, generation, parts, restart
        self._authority, self._own_troubles = "", {}
        try:
            self._authority = settings.read_authority_key(installation.config.parent)
        except InputError as error:
            self._own_troubles[CANNOT_UPDATE] = str(error)
        self._remember(installation.config_of(generation))
        self._failed, self._failure = installation.state.failed, installation.state.failure
        self._is_on_trial, self._must_restart, self._started_at = is_on_trial(), False, time.monotonic()

        self._first_slot: int | None = None
        self._change: Change | None = None
        self._preparing: asyncio.Task[Generation] | None = None
        self._told: Status | None = None
        self._told_at = self._called_at = self._fetched_at = -math.inf
        self._pause_s, self._is_answered = _REPEAT_S, False

    async def run(self, runner: Runner) -> None:
        self._runner, runner.updates = runner, self._installation.state.applied
        runner.listeners.append(self._on_message)
        for trouble in self._own_troubles.values():
            runner.log.warn("update", trouble)
        while True:
            await runner.next_tick()
            try:
                self._judge_trial()
                self._go_on()
            except Exception as error:  # no change may end a node that runs
                self._give_up(str(error) if isinstance(error, InputError | OSError) else repr(error))
            self._tell()

    @property
    def _running(self) -> tuple[int, str]:
        source = self._generation or self._installation.stamp
        return source.number, source.software

    def _remember(self, config: Path) -> None:
        """As it was when the node read it, since a bundle may be provisioned again in its place."""
        files = settings.read_settings(config.parent)
        self._values, self._config_text = settings.values_of(files), files.get(config.name, b"")
        self._formers = settings.formers(config.parent)

    def _on_message(self, sender: str, body: Upkeep) -> None:
        try:
            if sender == PCC and isinstance(body, Update):
                self._on_update(body)
            elif sender == PCC and isinstance(body, Chunk) and self._installation.parcels.add(body, self._wanted):
                self._fetch()
        except PeerError as error:
            self._runner.log.warn("update", f"not taking a change: {error}")
        except OSError as error:
            self._give_up(f"it cannot be stored ({error.strerror})")

    def _on_update(self, update: Update) -> None:
        if self._told and update.time == self._told.time:
            self._is_answered, self._pause_s, self._runner.left_out = True, STATUS_EVERY_S, update.left_out
        elif update.time is None:  # a roll call, which no pause may hold back
            self._pause_s, self._told_at = _REPEAT_S, -math.inf
            if time.monotonic() >= self._called_at + _REPEAT_S:  # or else the next tick answers, however many come
                self._called_at = time.monotonic()
                self._tell()
        if not (update.change and self._authority) or self._is_on_trial or self._must_restart or self._preparing:
            return

        change, (number, software) = update.change.verified(self._authority, self._parts.config.site), self._running
        if change.node != self._parts.config.id:
            raise PeerError("misaddressed")
        is_put_off = change.number == number and self._software_of(change) != software
        is_latest = change.number > max(self._failed, self._change.number if self._change else 0)
        if is_latest and (change.number > number or is_put_off):
            self._change = change

    def _software_of(self, change: Change) -> str:
        return change.software if self._parts.takes_upgrades(self._runner) else self._running[1]

    @property
    def _wanted(self) -> list[Parcel]:
        if not (change := self._change):
            return []
        packages = self._installation.packages_of(self._software_of(change))
        return change.parcels if packages and not packages.exists() else [change.settings]

    def _fetch(self) -> None:
        if fetch := self._installation.parcels.next_fetch(self._wanted):
            self._fetched_at = time.monotonic()
            self._runner.send(PCC, fetch)

    def _go_on(self) -> None:
        if self._must_restart and self._is_between_markets:
            self._restart()
        if not (change := self._change):
            return
        if self._preparing:
            if self._preparing.done():
                self._switch(change, self._preparing.result())
        elif (change.number, self._software_of(change)) == self._running:  # upgrades are off again
            self._change = None
        elif not self._installation.parcels.next_fetch(self._wanted):
            self._preparing = asyncio.create_task(asyncio.to_thread(self._prepare, change, self._software_of(change)))
        elif time.monotonic() > self._fetched_at + 5 * _REPEAT_S:
            self._fetch()

    def _prepare(self, change: Change, software: str) -> Generation:
        installation, parts, parcels = self._installation, self._parts, self._installation.parcels
        key = read_signing_key(parts.folder / parts.config.signing_key)
        files = settings.unseal(parcels.path(change.settings.digest).read_bytes(), key)
        differences = settings.differences(self._values, settings.values_of(files))
        if software != self._running[1]:
            if change.requirements not in ("", installation.stamp.requirements):
                raise InputError("it needs other packages, which the next rollout will bring")
            version = next(each.name.split("-")[1] for each in change.wheels if each.name.startswith("gridpact-"))
            differences.append(("software", __version__, version))

        generation = Generation(
            number=change.number, program=change.program, software=software, time=time.time(), differences=differences
        )
        installation.install(software, {each.name: parcels.path(each.digest) for each in change.wheels})
        formers = {path.name: path.read_bytes() for path, until in self._formers.items() if until > time.time()}
        formers[f"{time.time():.0f}.{change.number}.toml"] = self._config_text
        installation.unpack(generation, {**files, **{f"{settings.FORMER}/{it}": data for it, data in formers.items()}})
        parcels.keep_only(())
        return generation

    def _switch(self, change: Change, generation: Generation) -> None:
        installation, runner, config = self._installation, self._runner, self._installation.config_of(generation)
        keys = {key for key, _, _ in generation.differences}
        if generation.software != self._software_of(change):  # the household has just changed its mind
            self._preparing = None
        elif self._parts.can_adopt(keys):
            if self._parts.adopt(runner, config):
                installation.apply(generation)
                self._remember(config)
                self._generation, self._change, self._preparing = generation, None, None
                self._failed, self._failure = 0, ""
                runner.updates = installation.state.applied
                runner.log.info("update", f"has taken the change {change.number}")
        elif self._is_between_markets:
            generation.had_meter = self._parts.troubles().get("meter") == ""
            installation.note(failure="")
            generation.must_trade = generation.software != self._running[1] and self._parts.got_through(runner)
            installation.begin_trial(generation, trial_times_s(self._timing)[1])
            runner.log.info("update", f"starting again, to try the change {change.number}")
            self._restart()

    def _judge_trial(self) -> None:
        if not (self._is_on_trial and (trial := self._generation)):
            return
        ailment = "" if self._is_answered and self._parts.is_in_touch(self._runner) else "it did not reach the site"
        if trial.had_meter and (trouble := self._parts.troubles().get("meter", "there is none")):
            ailment = f"it lost its meter: {trouble}"
        if trial.must_trade and not (ailment or self._has_traded()):
            ailment = "it did not get through a market"
            self._prolong_trial()
        if ailment != self._installation.state.failure:
            self._installation.note(failure=ailment[:300])
        if not ailment and time.monotonic() - self._started_at >= trial_times_s(self._timing)[0]:
            self._installation.apply(trial)
            self._is_on_trial, self._must_restart, self._failed, self._failure = False, True, 0, ""

    def _prolong_trial(self) -> None:
        age_s, patience_s = time.monotonic() - self._started_at, trial_times_s(self._timing)[1]
        if self._installation.state.prolonged_s - patience_s / 2 < age_s < _TRIAL_SLOTS * self._timing.slot_s:
            self._installation.note(prolonged_s=age_s + patience_s)

    def _has_traded(self) -> bool:
        """Whether a slot has begun whose market it saw from the start, and the one before has had time to be billed."""
        if not (machine := self._runner.machine):
            return False
        context, timing = machine.context, self._timing
        self._first_slot = self._first_slot or context.slot
        is_billed = context.now.time - context.slot >= min(timing.answer_s, timing.slot_s / 4)
        return context.slot > self._first_slot and is_billed and self._parts.got_through(self._runner)

    def _give_up(self, failure: str) -> None:
        self._runner.log.warn("update", f"not taking a change: {failure}")
        if change := self._change:
            self._change, self._preparing, self._failed, self._failure = None, None, change.number, failure[:300]

    @property
    def _timing(self) -> Timing:
        return self._runner.machine.context.timing if self._runner.machine else Timing()

    @property
    def _is_between_markets(self) -> bool:
        """With time for a restart before the next one opens."""
        if not (machine := self._runner.machine):
            return True
        context, timing = machine.context, self._timing
        quiet_s = timing.slot_s - timing.lead_s
        return context.now.time - context.slot <= max(quiet_s - _RESTART_S, quiet_s / 2, timing.tick_seconds)

    def _tell(self) -> None:
        runner, now = self._runner, time.monotonic()
        if not (runner.link.is_online and self._parts.is_expected(runner)):
            self._pause_s = _REPEAT_S
            return
        status, told = self._status(), self._told
        if told and status == told.model_copy(update={"time": 0, "free_bytes": 0}):
            if now < self._told_at + self._pause_s:
                return
            self._pause_s = _REPEAT_S if self._pause_s == STATUS_EVERY_S else min(2 * self._pause_s, STATUS_EVERY_S - 1)
        elif now < self._told_at + (_REPEAT_S if not told or status.troubles == told.troubles else 30 * _REPEAT_S):
            return
        else:
            self._pause_s = _REPEAT_S
        free_bytes = shutil.disk_usage(self._installation.data).free
        self._told, self._told_at = status.model_copy(update={"time": time.time(), "free_bytes": free_bytes}), now
        runner.send(PCC, self._told)

    def _status(self) -> Status:
        stage: Stage = "waiting" if self._preparing else "fetching" if self._change else ""
        return Status(
            slot=0,
            version=__version__,
            platform=f"{'.'.join(platform.python_version_tuple()[:2])} {platform.machine()}",
            number=self._running[0],
            software=self._running[1],
            requirements=self._installation.stamp.requirements,
            stage="trying" if self._is_on_trial or self._must_restart else stage,
            failed=self._failed,
            failure=self._failure,
            takes_upgrades=self._parts.takes_upgrades(self._runner),
            troubles={name[:300]: text[:300] for name, text in (self._parts.troubles() | self._own_troubles).items()},
        )
