site_name: jaxcg
site_description: Nonlinear conjugate-gradient minimisation for JAX

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - index.md
  - How to:
      - choosing.md
      - fitting.md
      - standard-errors.md
      - bounds.md
      - constraints.md
      - manifolds.md
      - l1.md
      - derivatives.md
      - scale.md
      - long-solves.md
      - compiling.md
      - gpus.md
      - optax.md
      - scipy.md
      - migrating.md
      - own-rule.md
      - comparing-rules.md
      - troubleshooting.md
  - How it works:
      - stopping.md
      - methods.md
  - Reference:
      - api.md
      - inputs.md
      - rules.md
      - command-line.md
      - tables.md
      - restoring-images.md
      - problems.md
      - api-bench.md
      - architecture.md
      - papers.md
      - Benchmarks:
          - benchmarks.md
          - benchmarks/first-call.md
          - benchmarks/models.md
          - benchmarks/verdicts.md
          - benchmarks/cutest.md
          - benchmarks/batches.md
          - benchmarks/large.md
          - benchmarks/gpu.md
          - benchmarks/constraints.md
          - benchmarks/manifolds.md
          - benchmarks/l1.md
          - benchmarks/scipy.md
          - benchmarks/derivatives.md
          - benchmarks/training.md
          - benchmarks/heuristics.md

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
