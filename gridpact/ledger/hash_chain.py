"""What chains a file's entries together, and what its owner signs. `replay/chain.py` verifies it."""

import hashlib


def chain_hash(previous: str, number: int, slot: int, kind: str, body: str) -> str:
    return hashlib.sha256(f"{previous} {number} {slot} {kind} {body}".encode()).hexdigest()


def link_text(digest: str) -> bytes:
    """What the owner of a file signs for each entry."""
    return f"gridpact-ledger-1 {digest}".encode()


def head_text(digest: str) -> bytes:
    """What it signs for the newest entry alone, so that nobody else can cut the chain short."""
    return f"gridpact-head-1 {digest}".encode()
