"""Abbo and Khudhur: `kh2` against `fr` and `prp`."""

from collections.abc import Iterator

import jaxcg
from benchmarks.papers import textbook
from benchmarks.papers.experiment import POWELL, Experiment, failures, summary
from jaxcg.bench._table import markdown

RULES = ["kh2", "fr", "prp"]
SIZES = range(1000, 10_001, 1000)
CURVATURES = [0.1, 0.9]  # the paper's constants are not known to us
MAXITER = 2000


def reproduce(experiment: Experiment) -> Iterator[str]:
    for c2 in CURVATURES[: 1 if experiment.quick else None]:
        runs = experiment.run(
            f"c2-{c2}",
            RULES,
            ["kh2"],
            SIZES,
            line_search=jaxcg.StrongWolfe(c1=1e-4, c2=c2, first_trial="same_length"),
            restart=POWELL,
            gtol=1e-6,
            norm=2,
            maxiter=MAXITER,
        )
        control = textbook.beside(runs, textbook.scipy_wolfe(1e-4, c2), MAXITER)
        yield markdown([f"$c_2 = {c2}$", *RULES], [*summary(runs, baseline="fr"), *control])
        yield failures(runs)
        yield experiment.profiles(f"c2-{c2}", runs, "nit", "nfev", "seconds")
