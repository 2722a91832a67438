"""What each home is told once its slot is committed."""

from gridpact.protocol.messages import Commit, Share, SignedContract
from pcc_node.cycle.steps import Agreement
from pcc_node.setup import Setup


def commits(agreement: Agreement, setup: Setup) -> dict[str, Commit]:
    """A home gets one if it has contracts, an inverter that follows the target, a part in the plan or an envelope."""
    entry, target_wh = agreement.entry, agreement.target.target_wh
    own = {name: list[SignedContract]() for name in agreement.offers} | entry.by_party
    return {
        name: Commit(
            slot=entry.slot,
            attempt=entry.attempt,
            contracts=contracts,
            target_wh=target_wh[name],
            shares=_shares(name, agreement, setup),
            envelope=agreement.envelopes.get(name),
        )
        for name, contracts in own.items()
        if contracts
        or name in setup.site.controlled
        or agreement.offers[name].flexible_w
        or name in agreement.envelopes
    }


def _shares(name: str, agreement: Agreement, setup: Setup) -> dict[str, Share] | None:
    """Under surround control: the neighbours that a DER supplies, each with the key that signs its readings."""
    shares, keys = agreement.target.shares, setup.keys
    if shares is None or name not in setup.site.controlled:
        return None
    return {load: Share(share=min(share, 1), key=keys[load]) for load, share in shares[name].items() if load in keys}
