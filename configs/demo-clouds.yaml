# Simulated data: the demo's six scans, registered from their clouds alone, with no targets and no starting poses.
scans: ../scans/workshop/*.ply
output: {directory: ../out/demo-clouds}
