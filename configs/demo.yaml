# Simulated data: six scans of a workshop, tied by wall targets and put on UTM control.
ties: ../scans/workshop/ties.csv
scans: ../scans/workshop/*.ply
control: ../scans/workshop/control.csv
check: [T05, T12]
model: rigid
sigma: {range: 0.001, angle_arcsec: 10}
output: {directory: ../out/demo, format: ply}
tolerance: 0.005
report: {title: "A simulated workshop", instrument: a simulated scanner}
