#!/bin/bash
# Installs the chart on the test bed's cluster, with an image of the binaries that were just built.
set -euo pipefail
"$TESTBED_SCRIPT" load "${1:?usage: install-chart.sh DIRECTORY-OF-BINARIES}"
cd "$(dirname "$0")/../.."
echo "==> Installing the chart"
PS4='$ '
set -x
helm install lockstep charts/lockstep --namespace lockstep-system --create-namespace --wait \
  --set image.repository=lockstep,image.tag=test,image.pullPolicy=Never
