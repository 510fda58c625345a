site_name: jaxde
site_description: Adaptive differential evolution for JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [wide.css]
validation:
  anchors: warn
not_in_nav: results/*
plugins: [search]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, pymdownx.magiclink]
nav:
  - index.md
  - first-steps.md
  - JAX: [pipelines.md, networks.md, scaling.md]
  - Fits and designs: [fitting.md, simulators.md, fronts.md, scipy.md]
  - Research: [studies.md, papers.md, own-algorithm.md]
  - Reference: [reference.md, algorithms.md, problems.md, cli.md, choosing.md, speed.md, formats.md, architecture.md]
