"""`geo simulate`."""

from pathlib import Path

from veilmq.cli.common import split_commas
from veilmq.errors import SettingsError, VeilmqError


def simulate(
    *,
    figure: list[str] | None = None,
    runs: int | None = None,
    seed: int = 1,
    out: Path = Path("simulation"),
    quick: bool = False,
    large: bool = False,
) -> None:
    """Repeat the LA-MQTT paper's evaluation on the real client and matcher, and write a CSV and plots.

    Args:
        figure: 5 to 11, or `compare` for the paper's scheme beside the default. Default: all.
        runs: How many runs to average. Default: 5, or 1 with --quick.
        seed: The same seed gives the same CSV.
        out: The folder to write to. Earlier results in it are overwritten.
        quick: Use fewer clients and shorter runs, for a rough look.
        large: Add 10,000 clients to Figure 5 and 2,000 sources to Figure 6, which is slow.
    """
    from rich.console import Console
    from rich.progress import Progress

    from veilmq.geo.simulation.figures import cases
    from veilmq.geo.simulation.results import measure, write_csv

    if runs is not None and runs < 1:
        raise SettingsError("--runs must be 1 or more")
    if quick and large:
        raise SettingsError("give --quick or --large, not both")
    chosen = cases(split_commas(figure), quick=quick, large=large)
    console, table = Console(stderr=True), out / "results.csv"
    try:
        out.mkdir(parents=True, exist_ok=True)
        table.open("a").close()  # Better to fail now than after minutes of work.
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task("Simulating", total=1)
            rows = measure(
                chosen,
                runs or (1 if quick else 5),
                seed,
                lambda share: progress.update(task, completed=share),
            )
        write_csv(rows, table)
        print(f"Wrote {table}")
        try:
            from veilmq.geo.simulation.plots import draw
        except ImportError:
            print("Plots need matplotlib: pip install 'veilmq[plots]', and run this again.")
        else:
            for path in draw(rows, out):
                print(f"Wrote {path}")
    except BrokenPipeError:
        raise
    except OSError as error:
        raise VeilmqError(f"cannot write to {out}: {error.strerror}. Choose another --out") from None
    if any(row.panel == "5" for row in rows):
        print("No broker runs here, so Figure 5(b) counts the messages through one, and not its CPU.")
