"""`gridpact cap`: brings an operator's cap to a running PCC."""

import math
import time
from pathlib import Path

from deploy.remote.pcc_connection import admin_line
from gridpact.errors import InputError
from gridpact.protocol.messages import CapOrder, Receipt


async def send_cap(
    fleet: Path, home: str, import_kw: float | None, export_kw: float | None, seconds: float
) -> CapOrder:
    if not all(math.isfinite(each or 0) for each in (import_kw, export_kw, seconds)):
        raise InputError("a cap needs numbers; correct --import-kw, --export-kw or --minutes")
    import_w, export_w = (None if kw is None else round(1000 * kw) for kw in (import_kw, export_kw))
    async with admin_line(fleet) as line:
        now = time.time()
        order = CapOrder(
            slot=int(now), time=now, home=home[:64], limits_w=(import_w, export_w), until=int(now + seconds)
        )
        answer = await line.ask(order, lambda body: isinstance(body, Receipt) and body.slot == order.slot)
    assert isinstance(answer, Receipt)
    if answer.refusal:
        raise InputError(f"the PCC does not take the cap: {answer.refusal}")
    return order
