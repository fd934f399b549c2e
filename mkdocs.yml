site_name: reprolab
site_description: Neural-operator studies that people can trust and repeat
strict: true
use_directory_urls: false  # so that the built site also works from a folder
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would be fetched from another site
  features: [content.code.copy, navigation.footer, navigation.tabs]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "^__call__$"]

nav:
  - Start:
      - index.md
      - install.md
  - Tutorials:
      - tutorials/first-study.md
      - tutorials/bracket.md
      - tutorials/measurements.md
      - tutorials/own-network.md
  - How-to guides:
      - guides/problems.md
      - guides/own-equation.md
      - guides/meshes.md
      - guides/time.md
      - guides/shapes.md
      - guides/networks.md
      - guides/training.md
      - guides/losses.md
      - guides/other-meshes.md
      - guides/data.md
      - guides/predict.md
      - guides/reduced-corrector.md
      - guides/serving.md
      - guides/export.md
      - guides/statistics.md
      - guides/design.md
      - guides/sweeps.md
      - guides/compare.md
      - guides/mlflow.md
      - guides/python.md
      - guides/sharing.md
      - guides/cluster.md
  - Explanation:
      - explanation/corrector.md
      - explanation/reduced-corrector.md
      - explanation/networks.md
      - explanation/when-a-network-pays.md
      - explanation/paper.md
      - explanation/discretization.md
      - explanation/solvers.md
      - explanation/time.md
      - explanation/shapes.md
      - explanation/statistics.md
      - explanation/inference.md
      - explanation/design.md
      - explanation/repeatability.md
  - Reference:
      - reference/glossary.md
      - reference/gallery.md
      - reference/spec.md
      - reference/expressions.md
      - reference/inputs.md
      - reference/problems.md
      - reference/meshes.md
      - reference/shapes.md
      - reference/report.md
      - reference/costs.md
      - reference/metrics.md
      - reference/statistics.md
      - reference/inference.md
      - reference/design.md
      - reference/commands.md
      - reference/api.md
      - reference/files.md
      - reference/compatibility.md
  - Benchmarks:
      - benchmarks/paper.md
      - benchmarks/networks.md
      - benchmarks/reduced-corrector.md
      - benchmarks/accuracy.md
      - benchmarks/speed.md
      - benchmarks/shapes.md
      - benchmarks/geo-fno.md
      - benchmarks/statistics.md
      - benchmarks/inference.md
      - benchmarks/design.md
  - Development:
      - development/index.md
      - development/architecture.md
      - development/extending.md
