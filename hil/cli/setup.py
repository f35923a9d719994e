"""hil init, hil doctor, hil keys and hil codebook export."""

from importlib import resources
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from hil.bench.load import load_bench
from hil.cli.options import BackendChoice, BenchFile, Json, Overrides, parse_overrides
from hil.cli.output import Output, printable
from hil.errors import InputError
from hil.files.text import write_bytes


def init(
    bench: Annotated[Path, Parameter(help="The file to write.")] = Path("bench.toml"),
    /,
    *,
    json: Json = False,
) -> Output:
    if bench.exists():
        raise InputError(f"{bench} exists already. Name a new file, or move that one away.")
    write_bytes(bench, (resources.files("hil.bench") / "template.toml").read_bytes())
    return Output({"bench": str(bench)}, f"Wrote {bench}. Give it to `hil train`.")


def doctor(
    bench: BenchFile = None,
    /,
    *,
    backend: BackendChoice = None,
    overrides: Overrides = (),
    json: Json = False,
) -> Output:
    from hil.assembly.doctor import examine

    findings = []
    for finding in examine(load_bench(bench, parse_overrides(overrides)), backend):
        findings.append(finding)
        print(printable(f"{finding.status:7} {finding.name}: {finding.detail}"))
    failures = [finding for finding in findings if finding.status == "failed"]
    return Output(
        {"ok": not failures, "checks": findings},
        f"\n{len(failures)} check(s) failed." if failures else "\nThe bench is ready.",
        failures[0].exit_status if failures else 0,
    )


def keys(
    folder: Annotated[Path, Parameter(help="Where the keys go.")] = Path("keys"),
    /,
    *,
    controller: Annotated[str, Parameter(help="A controller to make and allow.")] = "controller",
    json: Json = False,
) -> Output:
    from hil.link.keys import create_keys

    made = [str(path) for path in create_keys(folder, controller)]
    lines = [f"Wrote {path}" for path in made] or ["All of these keys exist already."]
    advice = "Name the folder in link.keys. Give each host the .key files and its own .key_secret."
    return Output({"folder": str(folder), "written": made}, "\n".join([*lines, advice]))


def export_codebook(
    bench: BenchFile = None,
    /,
    *,
    out: Annotated[Path, Parameter(help="The .npz file to write.")],
    overrides: Overrides = (),
    json: Json = False,
) -> Output:
    from hil.assembly.codebooks import build_codebook

    codebook = build_codebook(load_bench(bench, parse_overrides(overrides)))
    codebook.save(out)
    stages, panel = len(codebook.stages), codebook.panel
    return Output(
        {"out": str(out), "stages": stages, "nz": panel.nz, "ny": panel.ny},
        f"Wrote stage_0 to stage_{stages - 1}, of {panel.nz} rows by {panel.ny} columns, to {out}",
    )
