#!/bin/bash
# make demo-local: runs examples/error-counts under `lockstep run`, kills it, and replaces it with an edited query.
# shellcheck source-path=SCRIPTDIR
set -euo pipefail
PATH=$(readlink -f "${1:?usage: local.sh DIRECTORY-OF-BINARIES}"):$PATH
source "$(dirname "$0")/steps.sh"
cd "$work"

workers=()
finish() {
  touch stop
  kill "${workers[@]}" 2>/dev/null || true
  wait
}
trap finish EXIT

run() { # FILE
  echo "\$ lockstep run $1 --secrets secrets &"
  lockstep run "$1" --secrets secrets &
  workers+=($!)
}

mkdir -p secrets/db
printf %s "$database_url" >secrets/db/uri
sed "s/kafka:9092/$TESTBED_KAFKA_PLAINTEXT/" "$example" >pipeline.yaml
edited_example | sed "s/kafka:9092/$TESTBED_KAFKA_PLAINTEXT/" >edited.yaml
start_feeding

step "Running examples/error-counts"
run pipeline.yaml
await_progress
show_table

step "Killing it with SIGKILL, and starting it again"
kill -KILL "${workers[0]}"
wait "${workers[0]}" 2>/dev/null || true
workers=()
run pipeline.yaml
await_progress

step "Starting an edited query beside it, which takes over"
run edited.yaml
wait "${workers[0]}" || echo "The first one stopped, with exit code $?."
workers=("${workers[1]}")
await_progress

check_counts
