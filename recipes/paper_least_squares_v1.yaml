# fedcons compare paper_least_squares_v1 agents=10
# The least squares of the PPCM paper's first version, at a tenth of its size each way.
# For the published size, add data.rows=90000 data.features=4500 (3.2 GB), which WAGM's lr is for.
topology: complete
data: {dataset: gaussian, rows: 9000, features: 450}
model: {kind: linear, l2: 0, intercept: false, scale: rows}
optimizer: {name: ppcm}
compare:
  optimizers:
    - {name: ppcm, label: ppcm-published, published: true, first_version: true, tol: 1.0e-3}
    - {name: wagm, label: wagm-published, published: true, lr: 1.0e-4, tol: 1.0e-6}
    - ppcm
