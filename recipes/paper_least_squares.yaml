# fedcons compare paper_least_squares agents=10 topology=ring
# The PPCM paper's Gaussian least squares, at a tenth of its size each way.
# For the published size, add data.rows=63000 data.features=4000 (2 GB), which WAGM's lr is for.
data: {dataset: gaussian, rows: 6300, features: 400}
model: {kind: linear, l2: 0, intercept: false, scale: rows}
optimizer: {name: ppcm}
compare:
  optimizers:
    - {name: ppcm, label: ppcm-published, published: true, tol: 1.0e-3}
    - {name: wagm, label: wagm-published, published: true, lr: 1.0e-4, tol: 1.0e-6}
    - ppcm
