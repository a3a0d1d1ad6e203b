# shellcheck shell=bash
# The image of a kind node: kindest/node where it can be had, and otherwise one made of packages and Go modules.
: "${here?}" "${cache?}" "${state?}"

kubernetes_version=$(<"$here/node/kind/version")

published_node_image() {
  local image=${TESTBED_NODE_IMAGE:-}
  [[ $image ]] || image=$(docker images --format '{{.Repository}}:{{.Tag}}' 'kindest/node:v*' 2>/dev/null | sort -V | tail -1) || true
  echo "$image"
}

node_archive() {
  local digest
  digest=$(cd "$here" && find node tools/go.mod -type f | LC_ALL=C sort | xargs cat | sha256sum)
  echo "$cache/node-${digest:0:12}.tar"
}

install_node_image() {
  [[ $(published_node_image) || -f $(node_archive) ]] && return
  if docker info &>/dev/null; then
    # Each release of kind names, in its binary, the node image that was made for it.
    local image
    image=$(grep -aoE -m1 'kindest/node:v[0-9.]+' "$(command -v kind)" | head -1)
    progress "Pulling $image"
    docker pull -q "$image" >&2 && return
  fi
  packages mmdebstrap busybox-static nftables
  alone build_kubernetes
  alone build_node_system
}

build_kubernetes() {
  [[ -x $cache/bin/etcd ]] && [[ $("$cache/bin/kubeadm" version -o short) == "$kubernetes_version" ]] && return
  install_go
  progress "Building Kubernetes $kubernetes_version from source, once (about 15 minutes on two cores)"
  go_build tool
  mv "$cache/bin/server" "$cache/bin/etcd"
}

build_node_system() {
  [[ -f $cache/node-system.tar ]] && return
  progress "Building a node's system from packages, once"
  local sources=() file codename
  codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
  for file in /etc/apt/sources.list /etc/apt/sources.list.d/{debian,ubuntu}.sources; do
    if grep -qsE '^(deb|Types:) ' "$file"; then sources+=("$file"); fi
  done
  as_root mmdebstrap --quiet --variant=minbase --format=tar "$codename" - "${sources[@]}" \
    --include=systemd,systemd-sysv,dbus,runc,containernetworking-plugins,iproute2,nftables,iptables,procps,mount \
    >"$cache/node-system.partial"
  mv "$cache/node-system.partial" "$cache/node-system.tar"
}

# The images that kubeadm would pull, under the names that it expects.
pack_kubernetes() { # DIRECTORY
  local bin=$cache/bin tag everywhere=() control_plane=()
  pack lockstep-control-plane '[]' "$bin"/{etcd,kube-apiserver,kube-controller-manager,kube-scheduler}
  for tag in $("$bin/kubeadm" config images list --kubernetes-version "$kubernetes_version"); do
    case $tag in
      */pause:*) pack "$tag" '["busybox", "sleep", "inf"]' /bin/busybox ;;
      */coredns:*) pack "$tag" '["coredns"]' "$bin/coredns" ;;
      */kube-proxy:*) pack "$tag" '[]' "$bin/kube-proxy" /usr/sbin/nft ;;
      *)
        docker tag lockstep-control-plane "$tag"
        control_plane+=("$tag")
        continue
        ;;
    esac
    everywhere+=("$tag")
  done
  docker save -o "$1/every-node.tar" "${everywhere[@]}"
  docker save -o "$1/control-plane.tar" "${control_plane[@]}"
  docker rmi lockstep-control-plane "${everywhere[@]}" "${control_plane[@]}" >/dev/null
}

build_node_archive() {
  local archive root=$state/node bin=$cache/bin
  archive=$(node_archive)
  [[ -f $archive ]] && return
  progress "Putting the node image together, once"
  mkdir -p "$root"/{kind/images,usr/local/bin}
  pack_kubernetes "$root/kind/images"
  cp -r "$here/node/." "$root"
  install -t "$root/usr/local/bin" "$bin"/{containerd,containerd-shim-runc-v2,ctr,crictl,kubeadm,kubectl,kubelet}
  systemctl_links "$root/etc/systemd/system"
  cp "$cache/node-system.tar" "$archive.partial"
  # Docker refuses an archive that names a folder twice, and makes those that it does not name.
  (cd "$root" && find . ! -type d | tar --owner 0 --group 0 --mode go=rX -rf "$archive.partial" -T -)
  rm -rf "$root" "$cache"/node-????????????.tar
  mv "$archive.partial" "$archive"
}

# What `systemctl enable` and `systemctl mask` would do. The masked units would change the host, whose kernel a node shares.
systemctl_links() { # DIRECTORY
  local unit
  mkdir "$1/multi-user.target.wants"
  ln -s ../{containerd,node-images,kubelet}.service "$1/multi-user.target.wants"
  for unit in {systemd-{sysctl,binfmt,modules-load,random-seed,pstore},console-getty,nftables}.service getty.target; do
    ln -s /dev/null "$1/$unit"
  done
}

# Prints the name of a node image that the engine holds.
node_image() {
  local image
  image=$(published_node_image)
  if [[ ! $image ]]; then
    alone build_node_archive
    image=lockstep-node:$(basename "$(node_archive)" .tar)
    docker image inspect "$image" &>/dev/null ||
      docker import -c 'ENTRYPOINT ["/usr/local/bin/node-init"]' -c 'ENV container=docker' \
        -c 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin' "$(node_archive)" "$image" >/dev/null
  fi
  echo "$image"
}
