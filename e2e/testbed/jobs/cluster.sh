# shellcheck shell=bash
# The kind cluster, and the image of Lockstep that it runs.
: "${here?}" "${cache?}" "${state?}"

install_cluster() {
  install_docker
  has strip || packages binutils
  go_tool kind sigs.k8s.io/kind
  go_tool helm helm.sh/helm/v4/cmd/helm
  go_tool kubectl k8s.io/kubernetes/cmd/kubectl
  install_node_image
}

start_cluster() {
  local image name
  name=$(bed_name)
  image=$(node_image)
  publish TESTBED_CLUSTER "$name"
  publish KUBECONFIG "$state/kubeconfig"
  publish KUBECACHEDIR "$state/kubectl"
  # The kubectl that was built with the node image is the one that matches it.
  if [[ $image == lockstep-node:* ]]; then publish PATH "$cache/bin:$PATH"; else publish PATH "$PATH"; fi
  progress "Creating a kind cluster from $image"
  touch "$state/cluster"
  KIND_EXPERIMENTAL_DOCKER_NETWORK=$name inside kind create cluster --name "$name" --image "$image" --config "$here/kind.yaml" \
    --wait 5m &>"$state/logs/kind.log" || { tail -n 40 "$state/logs/kind.log" >&2 && fail "kind could not create the cluster."; }
  inside kubectl taint node "$name-control-plane" node-role.kubernetes.io/control-plane- >/dev/null
}

stop_cluster() {
  if [[ -f $state/cluster ]]; then
    docker ps -aq --filter "label=io.x-k8s.kind.cluster=$(bed_name)" | xargs -r docker rm -fv >/dev/null || true
  fi
  stop_docker_engine
}

load_image() { # DIRECTORY
  local stamp tag=lockstep:test worker=${TESTBED_WORKER:-$1/lockstep} operator=$1/lockstep-operator
  stamp=$(stat -Lc '%s %y' "$worker" "$operator")
  [[ -f $state/loaded && $(<"$state/loaded") == "$stamp" ]] && return
  progress "Packing $worker and $operator into an image, and loading it"
  mkdir -p "$state/stripped"
  strip -o "$state/stripped/lockstep" "$worker"
  strip -o "$state/stripped/lockstep-operator" "$operator"
  pack "$tag" '[]' "$state"/stripped/*
  rm -r "$state/stripped"
  TMPDIR=$state kind load docker-image --name "$(bed_name)" "$tag" &>"$state/logs/load.log" ||
    { cat "$state/logs/load.log" >&2 && fail "kind could not load the image."; }
  docker rmi "$tag" >/dev/null
  echo "$stamp" >"$state/loaded"
}
