# shellcheck shell=bash
# A Kubernetes API server and its etcd, with no nodes and no controllers.
: "${cache?}" "${state?}" "${address?}"

install_apiserver() { alone build_kubernetes; }

start_apiserver() {
  progress "Starting an API server"
  local store peer port token
  store=http://$address:$(free_port) peer=http://$address:$(free_port) port=$(free_port) token=$(openssl rand -hex 16)
  start etcd "$cache/bin/etcd" --data-dir "$state/etcd" --unsafe-no-fsync --listen-client-urls "$store" \
    --advertise-client-urls "$store" --listen-peer-urls "$peer"
  echo "$token,test,test,system:masters" >"$state/tls/tokens.csv"
  start apiserver "$cache/bin/kube-apiserver" --etcd-servers "$store" --bind-address "$address" --secure-port "$port" \
    --advertise-address "$address" --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/24 \
    --tls-cert-file "$state/tls/server.crt" --tls-private-key-file "$state/tls/server.key" \
    --authorization-mode RBAC --token-auth-file "$state/tls/tokens.csv" --service-account-issuer testbed \
    --service-account-key-file "$state/tls/oauth.key" --service-account-signing-key-file "$state/tls/oauth.key"
  cat >"$state/kubeconfig" <<CONFIG
current-context: test
contexts: [{name: test, context: {cluster: test, user: test, namespace: default}}]
clusters: [{name: test, cluster: {server: "https://$address:$port", certificate-authority: $state/tls/ca.crt}}]
users: [{name: test, user: {token: "$token"}}]
CONFIG
  publish KUBECONFIG "$state/kubeconfig"
  publish KUBECACHEDIR "$state/kubectl"
  publish TESTBED_APISERVER "$address:$port"
  await apiserver "$cache/bin/kubectl" get --raw /readyz
}
