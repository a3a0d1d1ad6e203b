#!/bin/bash
# make dist: packs the binaries, the chart, a plain manifest and the schema for editors into a folder.
# IMAGE names the repository that the chart and the manifest pull from.
set -euo pipefail
usage="usage: dist.sh DIRECTORY-OF-BINARIES OUTPUT-DIRECTORY"
binaries=$(readlink -f "${1:?$usage}")
out=$(readlink -m "${2:?$usage}")
cd "$(dirname "$(readlink -f "$0")")/.."

version=$("$binaries/lockstep" --version | cut -d' ' -f2)
name=lockstep-$version-$(uname -s | tr '[:upper:]' '[:lower:]')-$(uname -m)
image=${IMAGE:-lockstep}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out" "$work/$name"

cp "$binaries"/{lockstep,lockstep-operator} "$work/$name/"
strip "$work/$name"/*
ln -s lockstep "$work/$name/kubectl-lockstep"
cp -r LICENSE docs examples "$work/$name/"
tar --owner=0 --group=0 --sort=name -czf "$out/$name.tar.gz" -C "$work" "$name"

cp -r charts/lockstep "$work/chart"
sed -i "s|^  repository: lockstep\$|  repository: $image|" "$work/chart/values.yaml"
helm package "$work/chart" --version "$version" --app-version "$version" --destination "$out" >/dev/null
charts/plain-manifest --set "image.repository=$image,image.tag=$version" >"$out/install.yaml"
cp crds/streampipeline.schema.json "$out/"

cd "$out"
sha256sum "$name.tar.gz" "lockstep-$version.tgz" install.yaml streampipeline.schema.json | tee SHA256SUMS
