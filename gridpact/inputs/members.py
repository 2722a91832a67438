"""Which of a file's channels are one member's, where it holds many."""

from gridpact.inputs.hints import NONE, Ambiguous, MeterFile
from gridpact.inputs.tables.channels import Channel, choices, named
from gridpact.schema import plain

_COLUMN_HINTS = "import_column", "export_column"


class ManyMembers(Ambiguous):
    def __init__(self, members: list[str]) -> None:
        super().__init__(f"holds {len(members)} members", "member", choices(members))


def members_of(channels: list[Channel]) -> list[str]:
    return [*dict.fromkeys(each.member for each in channels if each.member)]


def of_one_member(channels: list[Channel], hints: MeterFile) -> tuple[list[Channel], MeterFile]:
    """A column's hint may name a member instead, or a column of just one."""
    members, wanted = members_of(channels), hints.member
    if not wanted and len(members) > 1:
        given = {key: name for key in _COLUMN_HINTS if (name := getattr(hints, key)) not in (None, NONE)}
        chosen = {key: members_of(named(channels, name, key)) for key, name in given.items()}
        if len({member for own in chosen.values() for member in own}) > 1:
            return channels, hints  # several meters of one home, each named
        if given and not any(chosen.values()):
            return [each for each in channels if not each.member], hints  # such as the sum of all members
        if not (wanted := next((own[0] for own in chosen.values() if own), None)):
            raise ManyMembers(members)
        hints = hints.model_copy(update={key: None for key, name in given.items() if plain(name) == plain(wanted)})
    if not wanted:
        return channels, hints
    if not (own := [each for each in channels if plain(each.member) == plain(wanted)]):
        raise Ambiguous(f'has no member "{wanted}"', "member", choices(members) or "left out, since it names none")
    return own, hints
