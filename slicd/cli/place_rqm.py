"""`slicd place-rqm`"""

from typing import Annotated

from typer import Option

from slicd.cli.arguments import ConfigFile, JsonFlag, MethodOption, load_with_method
from slicd.cli.progress import step_counter


def place_rqm(
    config: ConfigFile,
    method: MethodOption = None,
    as_json: JsonFlag = False,
    top: Annotated[int, Option(min=0, help="Rows of each table; 0 shows all.")] = 40,
    draws: Annotated[
        int | None,
        Option(min=10, max=100_000, help="For slic. [default: 1000; fewer above 50 lines]"),
    ] = None,
    frames: Annotated[
        int | None,
        Option(min=20, max=1_000_000, help="Over one load pickup. [default: slic 60, joint 3600]"),
    ] = None,
    places: Annotated[
        int | None,
        Option(min=1, help="Try this many, most central first. [default: slic 200, joint 2000]"),
    ] = None,
    noise_percent: Annotated[
        float, Option(min=1e-4, max=1, help="PMU noise in each Cartesian part.")
    ] = 0.03,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same ranking.")] = 1,
) -> None:
    """Rank the places for a revenue-quality meter. It needs no data: load is simulated."""

    from slicd.outputs.messages import to_json
    from slicd.planning.listing import ranking_text
    from slicd.planning.placement import Study, rank_places, rankings_json

    settings = load_with_method(config, method)
    with step_counter() as begin:
        rankings = rank_places(settings, Study(draws, frames, places, noise_percent, seed), begin)
    if as_json:
        print(to_json(rankings_json(settings.method, rankings)))
    else:
        print("\n\n\n".join(ranking_text(ranking, top) for ranking in rankings))
