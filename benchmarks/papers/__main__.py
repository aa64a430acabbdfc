"""Rerun the papers' experiments, and print the tables of docs/papers.md."""

import argparse
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.papers import armijo, clcs, hfg, kh2, scg
from benchmarks.papers.experiment import Experiment
from jaxcg.bench._plots import require_matplotlib

PAPERS = {"hfg": hfg, "kh2": kh2, "armijo": armijo, "clcs": clcs, "scg": scg}
DOCS = Path(__file__).parents[2] / "docs"


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    require_matplotlib()
    out = args.out or Path("results", "papers-quick" if args.quick else "papers")
    for name in args.papers or PAPERS:
        experiment = Experiment(out / name, args.quick, args.replace_stale)
        report = "\n\n".join(PAPERS[name].reproduce(experiment))
        (experiment.folder / "report.md").write_text(f"{report}\n", encoding="utf-8")
        print(f"## {name}\n\n{report}\n", flush=True)
        if args.update_docs:
            update_docs(DOCS, name, report, experiment.folder)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)} (default: all)")
    parser.add_argument("--out", type=Path, help="where to write (default: results/papers)")
    parser.add_argument("--replace-stale", action="store_true", help="as for jaxcg compare")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="one problem a paper, at one size")
    mode.add_argument("--update-docs", action="store_true", help="refresh docs/papers.md")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.papers if name not in PAPERS]:
        parser.error(f"unknown paper {unknown[0]!r}; choose from {', '.join(PAPERS)}")
    return args


def update_docs(docs: Path, name: str, report: str, folder: Path) -> None:
    """Replace what stands between the page's two marks for this paper, and copy its images."""
    page = docs / "papers.md"
    between = re.compile(f"(?<=<!-- {name} -->).*(?=<!-- /{name} -->)", re.DOTALL)
    report = report.replace("](paper-", "](images/paper-")
    text, found = between.subn(lambda _: f"\n\n{report}\n\n", page.read_text(encoding="utf-8"))
    if not found:
        raise ValueError(f"{page} lacks the marks <!-- {name} --> and <!-- /{name} -->.")
    page.write_text(text, encoding="utf-8")
    for image in folder.glob("paper-*.png"):
        shutil.copy(image, docs / "images")


def shorten_compiles(cache: str) -> None:
    """There are hundreds of programs to compile, and most run for milliseconds."""
    # Runs that differ only in the search's constants then compile once.
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # XLA's older code generator takes under half the time. Later releases abort on its flag.
    if jax.__version_info__ <= (0, 10, 2):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


if __name__ == "__main__":
    try:
        with tempfile.TemporaryDirectory() as cache:
            shorten_compiles(cache)
            main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to go on.")
    except (ValueError, ImportError, OSError) as error:
        sys.exit(f"error: {error}")
