# Simulated data: a block of 9 independent models with 100 points, 30 of them control (as Akca 2003, example 3).
ties: ../scans/block/ties.csv
control: ../scans/block/control.csv
model: similarity
sigma: 0.002
output: {directory: ../out/block}
