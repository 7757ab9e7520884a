"""The paper's Redistribute: cut a matrix anew, directly or through relays."""

from collections.abc import Iterable, Sequence

from dasknys._blocks import task_context
from dasknys._collectives.peers import COMMUNICATION, Peers, as_message, tiles_in
from dasknys._collectives.tiles import Tile, assemble, cut
from dasknys._planning.boxes import Share, merged
from dasknys._planning.exchanges import Exchange, Teams


@task_context.timed(COMMUNICATION)
def all_to_all(peers: Peers, exchange: Exchange, tiles: Sequence[Tile]) -> list[Tile]:
    """Cut a matrix anew: from the tiles that this rank has, to those of the exchange's boxes."""
    if exchange.stages:
        arrived = _through_relays(peers, exchange.stages, list(exchange.targets), tiles)
    else:
        arrived = _send_parts(peers, tiles, exchange.targets, (), exchange.senders)
    return [Tile(box, assemble(box, arrived)) for box in exchange.boxes]


def _through_relays(
    peers: Peers, stages: Teams, targets: Sequence[Share], tiles: Sequence[Tile]
) -> list[Tile]:
    teams = stages.members
    index, position = stages.place(peers.rank)
    team, is_relay = teams[index], position < len(teams)

    # Within each team, to its relays.
    relays = team[: len(teams)]
    wanted = zip(stages.boxes(targets), relays, strict=True)
    to_relays = [Share(box, relay) for boxes, relay in wanted for box in boxes]
    parts = _send_parts(peers, tiles, to_relays, relays, team if is_relay else ())
    relayed = [Tile(box, assemble(box, parts)) for box in merged(part.box for part in parts)]
    del parts

    # From each relay, to the team that it serves.
    served = teams[position] if is_relay else range(0)
    onward = [target for target in targets if target.rank in served]
    return _send_parts(peers, relayed, onward, served, [other[index] for other in teams])


def _send_parts(
    peers: Peers,
    tiles: Sequence[Tile],
    targets: Iterable[Share],
    expecting: Iterable[int],
    senders: Iterable[int],
) -> list[Tile]:
    """Send each target what the tiles have of it. Those `expecting` a message get one anyway."""
    parts: dict[int, list[Tile]] = {rank: [] for rank in expecting}
    for box, rank in targets:
        if found := cut(tiles, box):
            parts.setdefault(rank, []).extend(found)
    outgoing = {rank: as_message(own) for rank, own in parts.items()}
    return [
        tile for message in peers.swap(outgoing, senders).values() for tile in tiles_in(message)
    ]
