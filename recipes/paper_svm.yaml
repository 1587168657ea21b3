# fedcons compare paper_svm
# The PPCM paper's SVM with non-negative weights, at its published size.
agents: 5
topology: complete
seed: 514
data: {dataset: make_classification, rows: 10000, features: 100, split: blocks}
# 0.1 (mean hinge + 10 |w|^2 / 2) is the paper's |w|^2 / 2 + 0.1 mean hinge.
model: {kind: svm, loss: hinge, l2: 10, scale: 0.1, bounds: [0, null], intercept: false}
compare:
  optimizers:
    - {name: ppcm, label: ppcm-published, published: true, tol: 1.0e-5}
    - {name: wagm, label: wagm-published, published: true, lr: 20, tol: 1.0e-6}
    - ppcm
    - dpmm
