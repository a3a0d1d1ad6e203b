# shellcheck shell=bash
# A Docker engine for kind: the user's own if one runs, and otherwise a private one in a network namespace with no route out.
: "${here?}" "${state?}"

install_docker() {
  has ip || packages iproute2
  docker info &>/dev/null && return
  { has docker && has dockerd; } || packages docker.io
  # Debian 13 packages the client apart from the engine.
  has docker || packages docker-cli
  packages iptables jq libcap2-bin
}

# The name of this test bed's cluster, network and namespace.
bed_name() { tr '[:upper:]' '[:lower:]' <<<"lockstep-${state##*.}"; }
private_engine() { [[ -f $state/pids/docker ]]; }

start_docker_engine() {
  local name subnet=()
  name=$(bed_name)
  if ! docker info &>/dev/null; then
    progress "Starting a private Docker engine"
    publish DOCKER_HOST "unix://$state/docker.sock"
    as_root ip netns add "$name"
    as_root ip -n "$name" link set lo up
    echo '{}' >"$state/docker.json"
    start_as_root docker nsenter "--net=/run/netns/$name" dockerd -H "$DOCKER_HOST" -G "$(id -gn)" \
      --config-file "$state/docker.json" --data-root "$state/docker/data" --exec-root "$state/docker/run" \
      --pidfile "$state/docker/pid" --containerd-namespace "$name" --bridge none --dns 172.18.0.1 \
      --add-runtime "bounded=$here/runc-within-bounds" --default-runtime bounded
    await docker docker info
    subnet=(--subnet 172.18.0.0/24 --gateway 172.18.0.1)
  fi
  docker network create "${subnet[@]}" "$name" >/dev/null
  # Pods reach the services at the network's gateway, which is an address of this machine.
  address=$(docker network inspect -f '{{(index .IPAM.Config 0).Gateway}}' "$name")
  [[ $(inside ip -o address) == *" $address/"* ]] ||
    fail "Docker runs in a virtual machine or without root, where pods cannot reach the test bed. Set DOCKER_HOST=none to use a private engine."
  publish TESTBED_ADDRESS "$address"
}

stop_docker_engine() {
  local name
  name=$(bed_name)
  if [[ ${TESTBED_ADDRESS:-} ]]; then docker network rm "$name" &>/dev/null || true; fi
  stop docker TERM
  if [[ -e /run/netns/$name ]]; then
    as_root ip netns delete "$name"
    findmnt -rno TARGET | { grep -F "$state/" || true; } | sort -r | while read -r mount; do as_root umount -l "$mount"; done
    as_root rm -rf "$state/docker"
  fi
}

inside() { # COMMAND...
  if ! private_engine || [[ ${TESTBED_INSIDE:-} == "$state" ]]; then
    "$@"
  elif ((EUID == 0)); then
    TESTBED_INSIDE=$state nsenter "--net=/run/netns/$(bed_name)" "$@"
  else
    # Only root may enter the namespace, and sudo clears the environment on the way.
    local saved
    saved=$(mktemp "$state/environment.XXXXXX")
    export -p >"$saved"
    # shellcheck disable=SC2016
    sudo nsenter "--net=/run/netns/$(bed_name)" setpriv --reuid "$EUID" --regid "$(id -g)" --init-groups \
      env -i TESTBED_INSIDE="$state" bash -c 'source "$0" && exec "$@"' "$saved" "$@"
  fi
}

pack() { # TAG ENTRYPOINT FILE...: an image of the files, in /usr/local/bin, and the libraries that they load
  local root
  root=$(mktemp -d "$state/image.XXXXXX")
  chmod 755 "$root"
  mkdir -m 1777 "$root/tmp"
  install -D -t "$root/usr/local/bin" "${@:3}"
  { ldd "${@:3}" 2>/dev/null || true; } | { grep -oP '^\s.*?\K/\S+' || true; } | sort -u | xargs -r cp -L --parents -t "$root"
  chmod -R a+rX "$root"
  tar -C "$root" --owner 0 --group 0 -c . | docker import -c "ENTRYPOINT $2" -c 'ENV PATH=/usr/local/bin' - "$1" >/dev/null
  rm -r "$root"
}
