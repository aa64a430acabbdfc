site_name: jaxcg
site_description: Nonlinear conjugate-gradient minimisation for JAX

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - index.md
  - Solving:
      - choosing.md
      - line-searches.md
      - stopping.md
      - troubleshooting.md
      - inputs.md
      - compiling.md
      - long-solves.md
  - Kinds of problem:
      - fitting.md
      - bounds.md
      - constraints.md
      - manifolds.md
      - l1.md
  - Using the solution:
      - derivatives.md
      - standard-errors.md
  - Other settings:
      - scale.md
      - gpus.md
      - optax.md
      - scipy.md
      - migrating.md
  - Research on rules:
      - own-rule.md
      - comparing-rules.md
      - problems.md
      - tables.md
      - restoring-images.md
      - papers.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/first-call.md
      - benchmarks/models.md
      - benchmarks/verdicts.md
      - benchmarks/cutest.md
      - benchmarks/batches.md
      - benchmarks/large.md
      - benchmarks/constraints.md
      - benchmarks/manifolds.md
      - benchmarks/derivatives.md
      - benchmarks/training.md
      - benchmarks/heuristics.md
  - Reference:
      - api.md
      - rules.md
      - api-bench.md
      - architecture.md

exclude_docs: |
  reference.py
  __pycache__/

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-chtml.js
