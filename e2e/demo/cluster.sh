#!/bin/bash
# make demo: installs the chart on the test bed's cluster, applies examples/error-counts, and edits it under load.
# shellcheck source-path=SCRIPTDIR
set -euo pipefail
binaries=${1:?usage: cluster.sh DIRECTORY-OF-BINARIES}
source "$(dirname "$0")/steps.sh"
trap stop_feeding EXIT
cd "$repository"
e2e/demo/install-chart.sh "$binaries"

await_status() { kubectl wait sp/error-counts --timeout 5m --for "jsonpath={.status.$1}=$2" >/dev/null; }

step "Pointing the name kafka:9092 and the Secret db at the test bed's servers"
kubectl create secret generic db --from-literal "uri=$database_url"
kubectl apply -f - <<YAML
apiVersion: v1
kind: Service
metadata: {name: kafka}
spec: {ports: [{port: 9092}]}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata: {name: kafka, labels: {kubernetes.io/service-name: kafka}}
addressType: IPv4
ports: [{name: "", port: ${TESTBED_KAFKA_PLAINTEXT##*:}}]
endpoints: [{addresses: [$TESTBED_ADDRESS]}]
YAML
start_feeding

step "Applying the example"
show kubectl apply -f examples/error-counts/pipeline.yaml
await_status readyReplicas 2
await_status phase Running
await_progress
show kubectl get sp
show_table

step "Editing the query under load. The new revision shadows the old one for 30 s, then takes over"
edited_example >"$work/edited.yaml"
diff "$example" "$work/edited.yaml" || true
kubectl apply -f "$work/edited.yaml"
await_status phase Upgrading
show kubectl get sp,pods
await_status revision 2
await_status phase Running
await_progress
show kubectl get sp
show kubectl events --for sp/error-counts

check_counts
