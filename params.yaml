# The studies that `dvc repro` builds: each is specs/<name>.yaml.
studies:
  - square
  - topology
  # - square-best
  # - topology-best
  # - square-kinds
  # - square-statistics
