# Simulated data: five scans of a workshop, with no tie table. The targets are found, and the control gives its names.
scans: ../scans/targets/*.ply
targets: {spheres: 0.145, checkerboards: true}
control: ../scans/targets/control.csv
output: {directory: ../out/demo-targets, format: ply}
