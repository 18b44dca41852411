"""The least-squares adjustment of all scans together: solvers, datum, precision and blunders."""
