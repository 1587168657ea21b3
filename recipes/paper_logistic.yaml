# fedcons compare paper_logistic
# The PPCM paper's logistic regression, at its published size.
agents: 5
topology: complete
seed: 514
data: {dataset: make_classification, rows: 5000, features: 25, split: blocks}
model: {kind: logistic, l2: 0, intercept: false, scale: 1}
optimizer: {name: ppcm}
stop: {max_steps: 20000}
compare:
  optimizers:
    - {name: ppcm, label: ppcm-published, published: true, tol: 1.0e-6}
    - {name: wagm, label: wagm-published, published: true, lr: 20, tol: 1.0e-6}
    - ppcm
