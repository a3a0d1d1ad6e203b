# shellcheck shell=bash
# Installs what is missing, on Debian or Ubuntu. Whatever the user already has is used as it is.
: "${here?}" "${cache?}"

# Installs packages without starting their services, now or at the next boot.
packages() {
  local package missing=() status=0 guard=/usr/sbin/policy-rc.d guarded=false units
  has apt-get || fail "install these, or their like, by hand: $*"
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  progress "Installing ${missing[*]}"
  units=$(enabled_units)
  if [[ ! -e $guard ]]; then
    printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$guard"
    guarded=true
  fi
  as_root apt-get update -qq &&
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null ||
    status=$?
  if $guarded; then as_root rm "$guard"; fi
  comm -13 <(echo "$units") <(enabled_units) | while read -r unit; do as_root rm -f "$unit"; done
  return "$status"
}

enabled_units() { printf '%s\n' /etc/systemd/system/*.wants/* | sort; }
at_least() { printf '%s\n' "$1" "$2" | sort -VC; } # WANTED FOUND

# Runs a command that fills the cache, while no other test bed does.
alone() { (flock 9; "$@") 9>"$cache/$1.lock"; }

install_rust() {
  if ! { has cc && has c++ && has make && has perl && has pkg-config && pkg-config --exists openssl; }; then
    packages build-essential perl pkg-config libssl-dev
  fi
  local wanted found
  wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$here/../../Cargo.toml")
  found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || true
  at_least "$wanted" "${found:-0}" ||
    fail "Lockstep needs Rust $wanted or later, and found ${found:-none}. Get it from https://rustup.rs, or run 'rustup update'."
}

install_java() {
  local found
  found=$(java -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p') || true
  at_least 17 "${found:-0}" && return
  # Releases differ in which versions they carry, and the default one may be too old.
  if apt-cache show openjdk-17-jre-headless &>/dev/null; then packages openjdk-17-jre-headless; else packages default-jre-headless; fi
  PATH=$(printf '%s\n' /usr/lib/jvm/java-[12][0-9]-openjdk-*/bin | tail -1):$PATH
}

# The module proxy serves Go itself, which the distributions' packages are too old to stand in for.
install_go() {
  local wanted found archive=$cache/go.zip name proxy=${GOPROXY:-https://proxy.golang.org}
  wanted=$(sed -n 's/^go //p' "$here/tools/go.mod")
  found=$(GOTOOLCHAIN=local go env GOVERSION 2>/dev/null) || true
  at_least "go$wanted" "${found:-go0}" && return
  packages curl unzip ca-certificates
  progress "Fetching Go $wanted"
  name=v0.0.1-go$wanted.linux-$(dpkg --print-architecture)
  curl -fsSL -o "$archive" "${proxy%%[,|]*}/golang.org/toolchain/@v/$name.zip"
  rm -rf "$cache/go" "$cache/golang.org"
  unzip -q "$archive" -d "$cache"
  mv "$cache/golang.org/toolchain@$name" "$cache/go"
  chmod -R +x "$cache/go/bin" "$cache/go/pkg/tool"
  rm -r "$archive" "$cache/golang.org"
  hash -r
}

go_tool() { # NAME PACKAGE
  has "$1" && return
  install_go
  progress "Building $1"
  go_build "$2"
}

go_build() {
  local version stamp=k8s.io/component-base/version minor
  version=$(<"$here/node/kind/version")
  minor=${version#v1.}
  CGO_ENABLED=0 GOGC=400 go build -C "$here/tools" -o "$cache/bin/" -tags no_btrfs,no_devmapper,no_zfs,no_aufs -trimpath \
    -buildvcs=false -gcflags=all=-dwarf=false \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=1 -X $stamp.gitMinor=${minor%.*}" "$@"
}

install_python() { alone fill_python; }
start_python() { publish TESTBED_PYTHON "$cache/python/bin/python"; }

fill_python() {
  cmp -s "$here/requirements.txt" "$cache/python/requirements.txt" && return
  python3 -c 'import ensurepip' 2>/dev/null || packages python3-venv
  progress "Installing the tests' Python packages"
  [[ -x $cache/python/bin/pip ]] || python3 -m venv "$cache/python"
  "$cache/python/bin/pip" install -q --disable-pip-version-check --no-compile -r "$here/requirements.txt"
  cp "$here/requirements.txt" "$cache/python/"
}

# The example of a user's function is compiled to WebAssembly, by rustup's compiler if it has the target, or by Debian's.
install_wasm() {
  [[ -d $(rustc --print sysroot)/lib/rustlib/wasm32-unknown-unknown ]] || packages rustc libstd-rust-dev-wasm32 lld
}

# GNU time tells the tests of limits how much memory a command took.
install_time() { [[ $(type -P time) ]] || packages time; }

install_prometheus() {
  has prometheus || packages prometheus
  # Debian 13 packages the tool apart from the server.
  has promtool || packages promtool
}

install_lint() {
  install_rust
  install_python
  has shellcheck || packages shellcheck
  has checkstyle || packages checkstyle
  install_prometheus
  has lua5.1 || packages lua5.1
  go_tool helm helm.sh/helm/v4/cmd/helm
  if ! has actionlint; then
    install_go
    progress "Building actionlint"
    GOBIN=$cache/bin go install github.com/rhysd/actionlint/cmd/actionlint@v1.7.12
  fi
  if ! { cargo clippy --version && cargo fmt --version; } &>/dev/null; then rustup component add clippy rustfmt; fi
}
