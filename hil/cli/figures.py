"""hil figures."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter, validators

from hil.cli.options import Json
from hil.cli.output import Output, progress
from hil.limits import MAX_TRIALS

_TRIALS = 500
_QUICK_TRIALS = 20


def figures(
    *,
    out: Annotated[Path, Parameter(help="The folder for the figures.")] = Path("figures"),
    file_format: Annotated[
        Literal["png", "pdf", "svg"] | None,
        Parameter(name="--format", help="By default both PNG and PDF."),
    ] = None,
    trials: Annotated[
        int | None,
        Parameter(
            help=f"For each point; {_TRIALS} by default.",
            validator=validators.Number(gte=1, lte=MAX_TRIALS),
        ),
    ] = None,
    quick: Annotated[bool, Parameter(help="Coarse grids and few trials, as a draft.")] = False,
    runs: Annotated[Path | None, Parameter(help="Where the sweeps' run folders go.")] = None,
    json: Json = False,
) -> Output:
    from hil.plots.paper_set import FIGURE_COUNT, PaperFigures
    from hil.plots.style import save_figure

    made = PaperFigures(trials or (_QUICK_TRIALS if quick else _TRIALS), quick, runs)
    files = []
    with progress("Drawing", "figures", FIGURE_COUNT) as advance:
        for name, figure in made:
            path = out.absolute() / (f"{name}.{file_format}" if file_format else name)
            files += [str(saved) for saved in save_figure(figure, path)]
            advance(1)
    lines = [*(f"Figure  {file}" for file in files), *(f"Record  {run}" for run in made.runs)]
    return Output({"figures": files, "runs": made.runs}, "\n".join(lines))
