# A simulated aerial block, reconstructed in four parts, with eight control points and four check points.
reconstructions: ../scans/aerial/sparse/*
image_points: ../scans/aerial/marks.csv
control: ../scans/aerial/control.csv
check: [C1, C2, C3, C4]
output: ../out/aerial
