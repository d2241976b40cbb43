"""`chains sweep`."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from chains.cli.messages import note, reported
from chains.cli.options import file_argument, load_model, metric_option, parse_vary, set_option, vary_option
from chains.extras import require

_CONNECT_SECONDS = 10


@click.command()
@file_argument
@vary_option
@click.option("--points", type=click.Path(path_type=Path), help="A CSV file of points, in place of --vary.")
@set_option
@metric_option
@click.option("--out", "-o", type=click.Path(path_type=Path), help="A .csv or .parquet file. Default: CSV on stdout.")
@click.option("--overwrite", is_flag=True, help="Replace what the output file holds, rather than resume it.")
@click.option("--workers", type=click.IntRange(min=1), help="The number of threads. Default: one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option("--progress/--no-progress", default=None, help="Default: a bar on a long run in a terminal.")
@reported()
def sweep(
    file: Path,
    vary: tuple[str, ...],
    points: Path | None,
    settings: tuple[str, ...],
    metrics: tuple[str, ...],
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> None:
    """Solve the model in FILE at every combination of the varied values.

    The last --vary changes fastest. A point that cannot be solved gets a row with its status. If a sweep to a file
    is stopped, the same command resumes it.
    """
    from chains.files.points import read_points
    from chains.sweeps import run

    if bool(vary) == (points is not None):
        raise click.UsageError("give either --vary, as in --vary threshold=1:50, or --points.")
    grid = parse_vary(vary) if points is None else read_points(points)
    model = load_model(file, settings, dict(grid.items()))
    with _cluster(scheduler) as client:
        options = {"workers": workers, "executor": client, "progress": progress}
        if out is None:
            counts = _print_rows(model, grid, metrics or None, **options)
        else:
            try:
                counts = run.sweep(model, grid, metrics or None, out=out, overwrite=overwrite, load=False, **options)
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(f"The same command{', without --overwrite,' if overwrite else ''} resumes {out}.")
                raise
    _summarize(counts, out)


def _print_rows(model: Any, grid: Any, metrics: tuple[str, ...] | None, **options: Any) -> Mapping[str, int]:
    from chains.sweeps import csv_format
    from chains.sweeps.rows import Rows
    from chains.sweeps.run import run
    from chains.sweeps.study import Study

    study, counts = Study(model, grid, metrics), Counter[str]()

    def take(chunk: Any, rows: Rows) -> None:
        click.echo(csv_format.encode(chunk, rows), nl=False)
        counts.update(rows.counts())

    click.echo(csv_format.header(study.columns), nl=False)
    run(study, take, 0, **options)
    return counts


def _summarize(counts: Mapping[str, int], out: Path | None) -> None:
    total = sum(counts.values())
    statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    reasons = " The column 'message' says why." if counts["ok"] < total else ""
    if out or reasons:
        note(f"{total:,} point{'s' * (total != 1)}{f' in {out}' if out else ''}: {statuses}.{reasons}")


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    from concurrent.futures import CancelledError

    # Dask logs a traceback for each connection that it loses.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise click.ClickException(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            note(f"The scheduler at {address} has no workers yet; waiting for one.")
        try:
            yield client
        except (CancelledError, distributed.KilledWorker) as error:
            raise click.ClickException(f"the cluster at {address} dropped the sweep: {error}") from None
