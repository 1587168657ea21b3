# fedcons train breast_cancer
# Logistic regression by PPCM on a ring of 4, where most agents see only one class.
topology: ring
data:
  dataset: breast_cancer
  split: label
model:
  kind: logistic
optimizer:
  name: ppcm
