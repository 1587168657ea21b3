# fedcons compare paper_extend_music data.file=letter-recognition.data
# The ExtendMUSIC paper's letters B and D, on 10 agents. It needs the data file.
# Slate's Letter Recognition is published by the UCI repository, doi:10.24432/C5ZP40.
# For the published size, add agents=50 data.rows=1500.
agents: 10
topology: erdos_renyi
data: {file: letter-recognition.data, target: 0, classes: [B, D], rows: 300}
model: {kind: logistic, l2: 0.1}
optimizer: {name: extend_music}
stop: {max_steps: 600}
compare:
  optimizers:
    - {name: extend_music, label: published-E1-lr0.2, published: true, local_steps: 1, lr: 0.2}
    - {name: extend_music, label: published-E3-lr0.2, published: true, local_steps: 3, lr: 0.2}
    - {name: extend_music, label: published-E3-lr0.4, published: true, local_steps: 3, lr: 0.4}
    - {name: music, label: music-E3-lr0.2, local_steps: 3, lr: 0.2}
    - {name: atc, label: atc-lr0.2, lr: 0.2}
    - {name: extend_music, label: exact-E3-lr0.2, local_steps: 3, lr: 0.2, max_steps: 3000}
