# `plan` resolves a spec and writes one small file per phase, which changes exactly when the
# results of that phase would. Outputs persist, so a stage that is rerun or
# interrupted keeps what is still valid. `reprolab stage` takes the study from the stage's name.
stages:
  plan:
    foreach: ${studies}
    do:
      cmd: reprolab stage plan
      deps: [specs, reprolab]
      outs:
        - results/${item}/plan: {persist: true}
  data:
    foreach: ${studies}
    do:
      cmd: reprolab stage data
      deps:
        - results/${item}/plan/data.json
      outs:
        - results/${item}/data: {persist: true}
  train:
    foreach: ${studies}
    do:
      cmd: reprolab stage train
      deps:
        - results/${item}/plan/train.json
        - results/${item}/data
      outs:
        - results/${item}/networks: {persist: true}
  evaluate:
    foreach: ${studies}
    do:
      cmd: reprolab stage evaluate
      deps:
        - results/${item}/plan/evaluate.json
        - results/${item}/data
        - results/${item}/networks
      outs:
        - results/${item}/evaluations: {persist: true}
  optimize:
    foreach: ${studies}
    do:
      cmd: reprolab stage optimize
      deps:
        - results/${item}/plan/optimize.json
        - results/${item}/networks
      outs:
        - results/${item}/designs: {persist: true}
  propagate:
    foreach: ${studies}
    do:
      cmd: reprolab stage propagate
      deps:
        - results/${item}/plan/propagate.json
        - results/${item}/networks
      outs:
        - results/${item}/propagations: {persist: true}
  infer:
    foreach: ${studies}
    do:
      cmd: reprolab stage infer
      deps:
        - results/${item}/plan/infer.json
        - results/${item}/networks
      outs:
        - results/${item}/inferences: {persist: true}
  report:
    foreach: ${studies}
    do:
      cmd: reprolab stage report
      deps:
        - results/${item}/plan/report.json
        - results/${item}/data
        - results/${item}/networks
        - results/${item}/evaluations
        - results/${item}/designs
        - results/${item}/propagations
        - results/${item}/inferences
      params:
        - results/${item}/plan/spec.json:
      outs:
        - results/${item}/record.json: {persist: true}  # or DVC would restore it and MLflow not know
        - results/${item}/report.html
        - results/${item}/accuracy.md
        - results/${item}/accuracy.tex
        - results/${item}/minimizers.csv
        - results/${item}/minimizers.md
        - results/${item}/minimizers.tex
        - results/${item}/propagation.csv
        - results/${item}/propagation.md
        - results/${item}/propagation.tex
        - results/${item}/posterior.csv
        - results/${item}/posterior.md
        - results/${item}/posterior.tex
        - results/${item}/posterior.npz
        - results/${item}/tables
      metrics:
        - results/${item}/metrics.json
      plots:
        - results/${item}/accuracy.csv: {x: nn_mean, y: corrected_mean, template: scatter}
        - results/${item}/figures
  summary:
    cmd: reprolab stage summary
    deps: [results]
    params: [studies]
