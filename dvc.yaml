# Written by reprolab. `plan` resolves a spec into small files that change exactly when a later
# stage must run. `report` owns the results, which persist, so a stage that is rerun or interrupted
# keeps what is still valid. `reprolab stage` takes the study from the stage's name.
stages:
  plan:
    foreach: ${studies}
    do:
      cmd: reprolab stage plan
      outs:
        - results/.stages/${item}/plan:
            persist: true
      deps:
        - specs
        - reprolab
  data:
    foreach: ${studies}
    do:
      cmd: reprolab stage data
      deps:
        - results/.stages/${item}/plan/data.json
      outs:
        - results/.stages/${item}/data.json:
            persist: true
  train:
    foreach: ${studies}
    do:
      cmd: reprolab stage train
      deps:
        - results/.stages/${item}/plan/train.json
        - results/.stages/${item}/data.json
      outs:
        - results/.stages/${item}/train.json:
            persist: true
  evaluate:
    foreach: ${studies}
    do:
      cmd: reprolab stage evaluate
      deps:
        - results/.stages/${item}/plan/questions.json
        - results/.stages/${item}/train.json
  optimize:
    foreach: ${studies}
    do:
      cmd: reprolab stage optimize
      deps:
        - results/.stages/${item}/plan/questions.json
        - results/.stages/${item}/train.json
  propagate:
    foreach: ${studies}
    do:
      cmd: reprolab stage propagate
      deps:
        - results/.stages/${item}/plan/questions.json
        - results/.stages/${item}/train.json
  infer:
    foreach: ${studies}
    do:
      cmd: reprolab stage infer
      deps:
        - results/.stages/${item}/plan/questions.json
        - results/.stages/${item}/train.json
  report:
    foreach: ${studies}
    do:
      cmd: reprolab stage report
      deps:
        - results/.stages/${item}/plan/report.json
        - results/.stages/${item}/plan/questions.json
        - results/.stages/${item}/train.json
      outs:
        - results/${item}:
            persist: true
      params:
        - results/.stages/${item}/plan/spec.json:
      metrics:
        - results/.stages/${item}/metrics.json
      plots:
        - results/.stages/${item}/plots:
            x: nn_mean
            y: corrected_mean
            template: scatter
  summary:
    cmd: reprolab stage summary
    deps:
      - results
    params:
      - studies
