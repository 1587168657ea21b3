sites: null
agents: 2
topology: ring
data:
  files: null
  file: ../rows.dta
  dataset: null
  split: iid
  target: -1
  positive: null
  classes: null
  drop: []
  categorical: []
  numeric: []
  reference: {}
  levels: {}
  missing: drop
  missing_values:
    agree:
    - '4'
  sample_weight: null
  time: null
  standardize: null
  min_count: 1
  test: null
  encoding: cp1252
  header: null
  decimal: null
  rows: null
  features: null
model:
  kind: logistic
  loss: hinge
  formula: y ~ . - lab - time + I(hba1c >= 5.7)
  exposure: null
  offset: null
  l2: null
  l1: 0.0
  bounds: null
  intercept: true
  class_weight: null
  scale: null
  inference: false
  robust: false
optimizer:
  name: ppcm
stop:
  tol: null
  max_steps: 3
cv:
  folds: null
  penalty: l2
  values: null
local_baseline: false
compare:
  optimizers: null
  sweep: {}
  tune: false
checkpoint:
  steps: 1000
  seconds: 60.0
timeout: 60.0
resume: false
seed: 0
out: null
