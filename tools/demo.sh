#!/usr/bin/env bash
# Sets everything up and registers the demo.
source "$(dirname "$0")/setup.sh" ""
gpa run configs/demo.yaml "$@"
